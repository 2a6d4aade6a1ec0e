package p2p

import (
	"fmt"
	"net"
	"testing"
	"time"

	"github.com/peerd/peerd/internal/member"
	"github.com/peerd/peerd/internal/step"
)

func TestMembersLongAbsentAreTriedOneAtATime(t *testing.T) {
	silent, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = silent.Close() }()
	addr := fmt.Sprint("/ip4/127.0.0.1/tcp/", silent.Addr().(*net.TCPAddr).Port)
	for absence, want := range map[time.Duration]int{absenceGrace: 3, 2 * longAbsence: 1} {
		c := newCluster(t)
		a := c.host(t, overTCP)
		b := c.host(t, overTCP, a.Addrs()...)
		await(t, b, step.LinkUp{Peer: a.id})
		view, searches := &step.View{}, map[member.ID]*search{}
		for range 3 {
			searches[member.NewKey().ID()] = &search{began: time.Now().Add(-absence)}
		}
		for _, id := range member.Sorted(searches) {
			view.Members = append(view.Members, step.Member{ID: id, Addrs: []string{addr}})
		}
		b.SetView(view)
		b.searchAbsent(searches)
		b.searchAbsent(searches)
		busy := 0
		for _, s := range searches {
			if s.busy.Load() {
				busy++
			}
		}
		if busy != want {
			t.Errorf("absent for %v: %d dials are under way, want %d", absence, busy, want)
		}
	}
}
