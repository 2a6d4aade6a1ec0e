package directory

import (
	"bytes"
	"cmp"
	"slices"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
)

// knownMembers are members that this one knows to exist, whatever its neighbors say.
//
// How many neighbors must agree on a gap depends on the cluster's size: in a cluster of two, one is
// enough. A member that has lost its directory might reach only a liar, which shows it no record
// but its own, and so makes the cluster look that small. To prevent this the machine's mark, which
// outlives the data, holds the keys of up to 2f+1 other members. A cluster with so many needs f+1
// neighbors to agree. A joiner knows at least the founder.
type knownMembers []member.ID

func loadKnownMembers(env step.Env) (known knownMembers) {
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

// reviewKnownMembers brings the mark up to date, and reports whether a known member is missing from
// the directory. It prefers the members that it saw first, since most others know those too.
func (m *Machine) reviewKnownMembers(view *step.View, records []*record, out *step.Output) (missing bool) {
	var others []*record
	for i, r := range records {
		if r.ID != m.env.Self && view.Members[i].Present() {
			others = append(others, r)
		}
	}
	slices.SortFunc(others, func(a, b *record) int { return cmp.Compare(a.seniority, b.seniority) })
	enough := 2*m.env.Cluster.Faults + 1
	var known knownMembers
	for _, r := range others[:min(len(others), enough)] {
		known = append(known, r.ID)
	}
	for _, id := range m.knownMembers {
		if len(known) < enough && m.records[id] == nil && m.revocations[id] == nil {
			known, missing = append(known, id), true
		}
	}
	m.knownMembers = known
	// Join never returns nil here, so an empty mark can replace an earlier one.
	if mark := bytes.Join(member.RawIDs(known), nil); !bytes.Equal(mark, m.mark) {
		out.Mark, m.mark = mark, mark
	}
	return missing
}
