package directory

import (
	"bytes"
	"cmp"
	"slices"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
)

// acquaintances are members that this one knows to exist, whatever its neighbors say.
//
// In a cluster of two, one member's word is enough for a gap. A member with an empty
// directory might reach only a liar, which shows it no record but its own. So the mark,
// which outlives the data, holds the keys of up to 2f+1 others, one after the other: with so
// many, it takes f+1 neighbors to be ready. A joiner knows at least the founder.
type acquaintances []member.ID

func loadAcquaintances(env step.Env) (known acquaintances) {
	for key := range slices.Chunk(env.Mark, len(member.ID{})) {
		if id, ok := member.IDFrom(key); ok {
			known = append(known, id)
		}
	}
	if len(known) == 0 {
		return slices.Clone(env.Cluster.Replicas)
	}
	return known
}

// reviewAcquaintances brings the mark up to date, and reports whether the cluster looks
// smaller than it is known to be. It prefers senior members, whom most others know too.
func (m *Machine) reviewAcquaintances(view *step.View, records []*record, out *step.Output) (missing bool) {
	var others []*record
	for i, r := range records {
		if r.ID != m.env.Self && view.Members[i].Present() {
			others = append(others, r)
		}
	}
	slices.SortFunc(others, func(a, b *record) int { return cmp.Compare(a.seniority, b.seniority) })
	enough := 2*m.env.Cluster.Faults + 1
	var known acquaintances
	for _, r := range others[:min(len(others), enough)] {
		known = append(known, r.ID)
	}
	for _, id := range m.acquaintances {
		if len(known) < enough && m.records[id] == nil && m.revocations[id] == nil {
			known, missing = append(known, id), true
		}
	}
	m.acquaintances = known
	if mark := known.encode(); !bytes.Equal(mark, m.mark) {
		out.Mark, m.mark = mark, mark
	}
	return missing
}

// encode never returns nil, so that an empty mark can replace an earlier one.
func (a acquaintances) encode() []byte {
	mark := []byte{}
	for _, id := range a {
		mark = append(mark, id[:]...)
	}
	return mark
}
