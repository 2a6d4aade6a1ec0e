package directory

import (
	"cmp"
	"encoding/hex"
	"slices"
	"time"

	"github.com/peerd/peerd/internal/member"
	"github.com/peerd/peerd/internal/step"
)

// Drawing a view visits every link, so a larger cluster draws fewer.
const (
	viewAfter            = 10 * time.Millisecond
	viewSpacingPerMember = 2 * time.Millisecond
)

func (m *Machine) changed(now time.Duration) {
	m.viewAt = min(m.viewAt, max(now+viewAfter, m.viewedAt+viewSpacingPerMember*time.Duration(len(m.records))))
	m.unsettle(now)
}

func (m *Machine) tellView(now time.Duration, out *step.Output) {
	m.viewAt, m.viewedAt = step.Never, now
	ids := member.Sorted(m.records)
	view := &step.View{
		Members: make([]step.Member, len(ids)), Links: make([][]int, len(ids)),
		Revoked: map[member.ID]bool{}, Revocations: map[member.ID][]byte{},
	}
	for key, r := range m.revocations {
		view.Revoked[key], view.Revocations[key] = true, r.Signature
	}
	records := make([]*record, len(ids))
	index := make(map[member.ID]int, len(ids))
	for i, id := range ids {
		records[i], index[id] = m.records[id], i
		view.Members[i] = records[i].Member
		view.Members[i].Revoked = m.revoked(records[i])
	}
	for i, r := range records {
		for _, id := range r.Lists {
			// Each link is added from its lower end. An unknown id has index 0, and so fails.
			if j := index[id]; j > i && records[j].Claims(r.ID) && view.Members[i].Present() && view.Members[j].Present() {
				view.Links[i], view.Links[j] = append(view.Links[i], j), append(view.Links[j], i)
			}
		}
	}
	m.markLive(view)
	view.Hidden = m.reviewAcquaintances(view, records, out)
	view.Partial = view.Hidden
	for i, r := range records {
		unknown := func(id member.ID) bool { return m.records[id] == nil }
		view.Partial = view.Partial || view.Members[i].Live && slices.ContainsFunc(r.Lists, unknown)
	}
	settleNames(view, records)
	out.Early.Tell(step.Everyone, view)
}

// settleNames leaves a name with the member that was first seen to claim it, for
// as long as that one belongs. Being down does not forfeit it, or a liar could
// pass for any member that is.
func settleNames(view *step.View, records []*record) {
	order := make([]int, len(records))
	for i := range order {
		order[i] = i
	}
	rank := func(i int) uint64 {
		if view.Members[i].Present() {
			return records[i].seniority
		}
		return records[i].seniority + 1<<63
	}
	slices.SortStableFunc(order, func(a, b int) int { return cmp.Compare(rank(a), rank(b)) })
	taken := make(map[string]bool, len(order))
	for _, i := range order {
		m := &view.Members[i]
		for keyBytes := 4; taken[m.Name]; keyBytes *= 2 {
			m.Name = records[i].Name + nameSeparator + hex.EncodeToString(m.ID[:keyBytes])
		}
		taken[m.Name] = true
	}
}
