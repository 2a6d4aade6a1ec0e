package step

import (
	"slices"

	"github.com/peerd/peerd/internal/core/member"
)

// View is the directory's picture of the cluster. The directory tells Everyone
// a new *View at Start and on every change. It may lag, and differ between members.
type View struct {
	// Members is sorted by ID. It includes this member, and those that are down.
	Members []Member
	// Links[i] lists in order the indices of the members linked to Members[i].
	// A link counts when both ends list it.
	Links [][]int
	// Hidden says that the record of a member which is known to exist has not arrived:
	// this one knew it before it lost its data, or it is the founder.
	Hidden bool
	// Partial says that, or that a live member lists a link to one without a record.
	Partial bool
	// Revoked holds the member and invitation keys that the authority withdrew.
	Revoked map[member.ID]bool
	// Revocations holds the authority's signature for each of them.
	Revocations map[member.ID][]byte
}

// Member is one member's entry in a View.
type Member struct {
	ID member.ID
	// Name is unique within the view.
	Name       string
	Credential []byte
	Invitation member.ID
	Addrs      []string
	Tags       map[string]string
	Parent     member.ID
	Group      string
	InGroup    bool
	// Lists holds, in order, the links that its record lists.
	Lists []member.ID
	// Legacy says that it runs a release without the ring, or the ledger's certificates.
	Legacy bool
	// RangesOnly says that it knows neither swarms nor detached bodies, and asks for chunks by range.
	RangesOnly bool
	// Live says that links lead from this member to that one, which liars alone cannot fake.
	Live bool
	// Tenuous says that it is live only as this member's neighbor, so others may see it as down.
	Tenuous bool
	Left    bool
	Revoked bool
}

// Present reports whether the member has neither left nor been revoked.
func (m *Member) Present() bool { return !m.Left && !m.Revoked }

// ListsLink reports whether the member's record lists a link to id.
func (m *Member) ListsLink(id member.ID) bool {
	_, found := slices.BinarySearchFunc(m.Lists, id, member.ID.Compare)
	return found
}

// Index returns id's place in Members. A nil view knows nobody.
func (v *View) Index(id member.ID) (int, bool) {
	if v == nil {
		return 0, false
	}
	return slices.BinarySearchFunc(v.Members, id, func(m Member, id member.ID) int { return m.ID.Compare(id) })
}

// Lookup returns id's entry, or nil.
func (v *View) Lookup(id member.ID) *Member {
	if i, ok := v.Index(id); ok {
		return &v.Members[i]
	}
	return nil
}

// IsRevoked reports whether id, or the invitation it joined by, is revoked.
func (v *View) IsRevoked(id member.ID) bool {
	if v == nil || len(v.Revoked) == 0 {
		return false
	}
	m := v.Lookup(id)
	return v.Revoked[id] || m != nil && m.Revoked
}

// Excludes reports whether id has left or is revoked, so that it may have no link.
func (v *View) Excludes(id member.ID) bool {
	m := v.Lookup(id)
	return v.IsRevoked(id) || m != nil && m.Left
}

// Size counts the members that are present, up or down.
func (v *View) Size() (size int) {
	for i := 0; v != nil && i < len(v.Members); i++ {
		if v.Members[i].Present() {
			size++
		}
	}
	return size
}

// Admits reports whether id is a member in good standing. The credential
// vouches for one whose record has not arrived yet, and may be nil.
func (v *View) Admits(c *member.Cluster, id member.ID, credential []byte) bool {
	if m := v.Lookup(id); m != nil {
		return !m.Revoked
	}
	invitation, ok := c.Admits(id, credential)
	return ok && (v == nil || !v.Revoked[id] && !v.Revoked[invitation])
}

// LiveGraph returns the live members, in order, and the links among them by
// their place in that list.
func (v *View) LiveGraph() (members []member.ID, links [][]int) {
	if v == nil {
		return nil, nil
	}
	place := make([]int, len(v.Members))
	for i, m := range v.Members {
		if m.Live {
			place[i], members = len(members), append(members, m.ID)
		}
	}
	links = make([][]int, len(members))
	for i, m := range v.Members {
		for _, j := range v.Links[i] {
			if m.Live && v.Members[j].Live {
				links[place[i]] = append(links[place[i]], place[j])
			}
		}
	}
	return members, links
}

// WeakQuorum is how many other members must say a thing before a member acts on it in a
// way that cannot be undone: f+1, so that one is honest. It is fewer only if there can
// be no more, in a small cluster or a sparse topology file, and never because the
// member is short of neighbors.
func (v *View) WeakQuorum(faults int, neighbors Neighbors) int {
	others := v.Size() - 1
	if neighbors.Fixed > 0 {
		others = neighbors.Fixed
	} else if v == nil || v.Partial || others == 0 {
		return faults + 1 // it does not know yet how small the cluster is
	}
	return min(faults+1, max(others, len(neighbors.IDs), 1))
}

// AllLive reports whether links lead to every member that has neither left nor been revoked.
// A link to a member without a record does not count against that, since any liar can list one.
func (v *View) AllLive() bool {
	return v != nil && !v.Hidden && !slices.ContainsFunc(v.Members, func(m Member) bool { return !m.Live && m.Present() })
}
