package directory

import (
	"cmp"
	"encoding/hex"
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/setting"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/timer"
)

// Drawing a view visits every link, so a larger cluster draws fewer.
const (
	viewAfter            = 10 * time.Millisecond
	viewSpacingPerMember = 2 * time.Millisecond
)

// ViewSpacing is the least time between two views.
func ViewSpacing(members int) time.Duration { return viewSpacingPerMember * time.Duration(members) }

func (m *Machine) changed(now time.Duration) {
	m.nextView.Set(max(now+viewAfter, m.viewedAt+ViewSpacing(len(m.records))))
	m.compareSoon(now)
}

func (m *Machine) tellView(now time.Duration, out *step.Output) {
	m.nextView, m.viewedAt = timer.Alarm{}, now
	ids := member.Sorted(m.records)
	view := &step.View{
		Members: make([]step.Member, len(ids)), Links: make([][]int, len(ids)),
		Revoked: map[member.ID]bool{}, Revocations: map[member.ID][]byte{},
	}
	for key, r := range m.revocations {
		view.Revoked[key], view.Revocations[key] = true, r.Signature
	}
	records := make([]*record, len(ids))
	for i, id := range ids {
		records[i] = m.records[id]
		view.Members[i] = records[i].Member
		view.Members[i].Revoked = m.revoked(records[i])
	}
	listsUnknown := drawLinks(view)
	m.markLive(view, records)
	view.Hidden = m.reviewKnownMembers(view, records, out)
	view.Partial = view.Hidden || slices.ContainsFunc(listsUnknown, func(i int) bool { return view.Members[i].Live })
	settleNames(view, records)
	out.Early.Tell(step.Everyone, view)
}

// drawLinks keeps the links that both ends list. It returns the members that list one
// without a record.
func drawLinks(view *step.View) (listsUnknown []int) {
	index, total := make(map[member.ID]int, len(view.Members)), 0
	for i := range view.Members {
		index[view.Members[i].ID], total = i, total+len(view.Members[i].Lists)
	}
	listed, all := make([][]int, len(view.Members)), make([]int, 0, total)
	for i := range view.Members {
		start := len(all)
		for _, id := range view.Members[i].Lists {
			if j, known := index[id]; !known {
				listsUnknown = append(listsUnknown, i)
			} else if view.Members[i].Present() {
				all = append(all, j)
			}
		}
		listed[i] = all[start:]
	}
	agreed := make([]int, 0, len(all))
	for i := range listed {
		start := len(agreed)
		for _, j := range listed[i] {
			if _, found := slices.BinarySearch(listed[j], i); found {
				agreed = append(agreed, j)
			}
		}
		view.Links[i] = slices.Clip(agreed[start:])
	}
	return listsUnknown
}

// settleNames leaves a name with the member that was first seen to take it, until that one leaves
// or is revoked. Later ones get a suffix. A member that is down keeps its name, or a liar could
// pass for it.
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
			m.Name = records[i].Name + setting.NameSeparator + hex.EncodeToString(m.ID[:keyBytes])
		}
		taken[m.Name] = true
	}
}
