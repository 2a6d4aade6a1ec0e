package debruijn_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/peerd/peerd/debruijn"
	"github.com/peerd/peerd/debruijn/overlaytest"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/lab/sim"
)

func chartOf(faults int, places []string) (ids []string, members int) {
	view := &step.View{}
	for i, place := range places {
		view.Members = append(view.Members, step.Member{ID: sim.Key(i).ID(), Group: place, InGroup: true, Live: true})
	}
	slices.SortFunc(view.Members, func(a, b step.Member) int { return a.ID.Compare(b.ID) })
	for _, g := range debruijn.NewChartBuilder(debruijn.DefaultConfig(), faults).Draw(0, view).Groups() {
		ids, members = append(ids, g.Prefix.String()), members+len(g.Members)
	}
	return ids, members
}

func anyPlace(dice *rand.Rand) string {
	return fmt.Sprintf("%064b", dice.Uint64())[:dice.IntN(2+dice.IntN(2)*40)+dice.IntN(4)]
}

func TestAnyPlacesGiveAPrefixCodeWithEveryMemberInOneGroup(t *testing.T) {
	dice := rand.New(rand.NewPCG(1, 1))
	for range 200 {
		places := make([]string, dice.IntN(40))
		for i := range places {
			places[i] = anyPlace(dice)
		}
		if ids, members := chartOf(dice.IntN(3), places); overlaytest.CheckCode(ids) != nil || members != len(places) {
			t.Fatalf("%q gave %q, with %d members", places, ids, members)
		}
	}
}

func TestThePlacesOfFMembersChangeNoGroupsID(t *testing.T) {
	dice := rand.New(rand.NewPCG(1, 1))
	for _, want := range [][]string{{""}, {"0", "1"}, {"00", "01", "1"}} {
		for range 100 {
			faults := 1 + dice.IntN(3)
			places := slices.Repeat(want, faults+1)
			for range faults {
				places = append(places, anyPlace(dice))
			}
			if ids, _ := chartOf(faults, places); !slices.Equal(ids, want) {
				t.Fatalf("%q gave %q", places, ids)
			}
		}
	}
}

// Group 1 has lost its honest members. A liar must not turn it into forty groups to refill.
func TestAnEmptyGroupIsNotSplitByFMembers(t *testing.T) {
	if ids, _ := chartOf(1, []string{"0", "0", "0", strings.Repeat("1", 40)}); !slices.Equal(ids, []string{"0", "1"}) {
		t.Errorf("got %q", ids)
	}
	if _, members := chartOf(1, []string{"", strings.Repeat("1", 49)}); members != 1 {
		t.Error("a place beyond the deepest level counts")
	}
}
