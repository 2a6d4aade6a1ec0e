// Package directory keeps each member's signed record of its name, addresses and
// links, and the authority's revocations. From them it draws the step.View.
//
// Changes spread by gossip, which is best effort, so neighbors also reconcile
// their directories. A member can lie only in its own record, and a link counts
// only when both ends list it.
//
// The machine takes gossiped and direct frames, the driver's LinkUp, Found and Revocation, and
// the overlay's Neighbors, and answers Revoke, SetTags, Leave and Inspect. It tells Everyone each
// new View, and the evidence machine an Equivocation if a member signs two records as one version.
package directory

import (
	"log/slog"
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/ratelimit"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/timer"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/broadcastpb"
	"github.com/peerd/peerd/internal/core/wire/directorypb"
)

// Prefixes of stored keys, each followed by a member's key.
const (
	keyRecord     = 'm'
	keyRevocation = 'x'
)

// Config is what this member says about itself. It has passed setting.CheckName and CheckTags.
type Config struct {
	Name string
	Tags map[string]string
}

// Status is the answer to step.Inspect.
type Status struct {
	// Duplicate says that another process has lately been running with this
	// member's key.
	Duplicate bool
}

// Machine is the step.Directory machine.
type Machine struct {
	env step.Env
	own own

	records     map[member.ID]*record
	revocations map[member.ID]*directorypb.Revocation
	// seniority numbers the names in the order in which this member saw them taken.
	seniority uint64
	// recordsHash and revocationsHash are what neighbors compare.
	recordsHash, revocationsHash uint64
	// mark is the last encoding of knownMembers.
	knownMembers knownMembers
	mark         []byte

	// authors limits how often each member's record changes.
	authors *ratelimit.PerPeer
	// peers says when each neighbor is next sent a summary.
	peers map[member.ID]*timer.Retry
	// comparisons limits what each member, neighbor or not, can have this one send.
	comparisons *ratelimit.PerPeer

	nextView, nextCheck timer.Alarm
	// viewedAt is when the last view was told. No comparison starts before nextCompare.
	viewedAt, nextCompare time.Duration
}

// New returns a member's directory, with what its disk remembers.
func New(env step.Env, config Config) *Machine {
	m := &Machine{
		env:     env,
		own:     own{Config: config, version: env.Boot, run: env.Rand.Uint64()},
		records: map[member.ID]*record{}, revocations: map[member.ID]*directorypb.Revocation{},
		authors: recordRate.PerPeer(maxAuthors), peers: map[member.ID]*timer.Retry{}, comparisons: ratelimit.NewPerPeer(compareRate, compareBurst),
		knownMembers: loadKnownMembers(env), mark: env.Mark,
	}
	env.Store.Scan(nil, nil, func(key, value []byte) bool {
		m.load(key, value)
		return true
	})
	return m
}

func (m *Machine) load(key, value []byte) {
	var stored directorypb.Stored
	if id := member.ID(key[1:]); key[0] == keyRevocation {
		m.revocations[id] = &directorypb.Revocation{Key: id[:], Signature: value}
		m.revocationsHash ^= short(id)
	} else if !wire.Decode(value, &stored) {
		return
	}
	if r := parseRecord(stored.Signed); r != nil {
		r.Invitation = member.InvitationOf(r.Credential)
		r.seniority, m.seniority = stored.Seniority, max(m.seniority, stored.Seniority)
		m.records[r.ID] = r
		m.recordsHash ^= r.hash
	}
}

// Deadline implements step.Machine.
func (m *Machine) Deadline() time.Duration {
	return min(m.nextView.At(), m.nextCheck.At(), m.own.nextRecord.At())
}

// Step implements step.Machine.
func (m *Machine) Step(now time.Duration, event step.Event, out *step.Output) {
	switch event := event.(type) {
	case step.Start:
		m.publish(now, out)
		m.tellView(now, out)
	case step.Neighbors:
		m.own.set(now, event)
		m.setPeers(now, event.IDs)
	case step.LinkUp:
		out.Early.Send(event.Peer, m.own.frame)
		if p := m.peers[event.Peer]; p != nil {
			*p = timer.Retry{At: now}
			m.nextCheck.Set(now)
		}
	case step.Found:
		// A joiner compares at once: a fixed topology finds its neighbors by name.
		out.Early.Send(event.Peer, wire.Encode(&directorypb.Frame{Inventory: m.inventory()}))
	case step.Revocation:
		m.takeRevocation(now, &directorypb.Revocation{Key: event.Key[:], Signature: event.Signature[:]}, out)
	case step.Frame:
		m.receive(now, event, out)
	case step.Call:
		m.call(now, event, out)
	case step.Tick:
		if m.own.nextRecord.Rings(now) {
			m.publish(now, out)
		}
		if m.nextCheck.Rings(now) {
			m.check(now, out)
		}
		if m.nextView.Rings(now) {
			m.tellView(now, out)
		}
	}
}

func (m *Machine) call(now time.Duration, call step.Call, out *step.Output) {
	switch command := call.Command.(type) {
	case step.Inspect:
		out.Early.Reply(call.ID, Status{Duplicate: m.own.duplicateUntil > now})
		return
	case Revoke:
		m.takeRevocation(now, command.revocation, out)
		m.announce(wire.Encode(&directorypb.Frame{Revocations: []*directorypb.Revocation{command.revocation}}), out)
	case SetTags:
		m.own.Tags = command
		m.publish(now, out)
	case Leave:
		m.own.left = true
		m.publish(now, out)
	default:
		out.FailUnknown(call)
		return
	}
	m.tellView(now, out)
	out.Reply(call.ID, nil)
}

func (m *Machine) receive(now time.Duration, in step.Frame, out *step.Output) {
	var frame directorypb.Frame
	if len(in.Data) > maxFrameBytes || !wire.Decode(in.Data, &frame) {
		return
	}
	for _, revocation := range frame.Revocations {
		if !m.takeRevocation(now, revocation, out) {
			return
		}
	}
	for _, signed := range frame.Records {
		if !m.takeRecord(now, signed, out) {
			return
		}
	}
	m.reconcile(now, in.From, &frame, out)
}

// takeRecord keeps a record that is news. It returns false for a forged one.
func (m *Machine) takeRecord(now time.Duration, signed *directorypb.SignedRecord, out *step.Output) bool {
	r := parseRecord(signed)
	if r == nil {
		return false
	}
	if old := m.records[r.ID]; old != nil && !old.reported && old.contradicts(r) {
		if !r.verify(m.env.Cluster) {
			return false
		}
		old.reported = true
		out.Early.Tell(step.Evidence, step.Equivocation{Proof: &broadcastpb.Equivocation{Records: [][]byte{wire.Encode(old.signed), wire.Encode(signed)}}})
	}
	if old := m.records[r.ID]; old != nil && !r.newerThan(old.version, old.hash) || m.authors.Exhausted(now, r.ID) {
		return true
	}
	if !r.verify(m.env.Cluster) {
		return false
	}
	m.authors.Of(now, r.ID).Spend(now, 1)
	switch {
	case r.ID == m.env.Self:
		m.own.supersede(now, r, out)
	case m.records[r.ID] != nil || m.makeRoom(r, out):
		m.keep(now, r, out)
	}
	return true
}

// makeRoom reports whether a new member's record fits. Those that the authority
// admitted one by one always do: no token holder can crowd them out.
func (m *Machine) makeRoom(r *record, out *step.Output) bool {
	if len(m.records) < MaxMembers || r.Invitation.IsZero() {
		return true
	}
	for _, id := range member.Sorted(m.records) {
		if old := m.records[id]; id != m.env.Self && (old.Left || m.revoked(old)) && !r.Left && !m.revoked(r) {
			delete(m.records, id)
			m.recordsHash ^= old.hash
			out.Delete(append([]byte{keyRecord}, id[:]...))
			return true
		}
	}
	out.Count("records_refused", 1)
	return false
}

// keep installs a verified record. Only what is of use after a restart goes to
// disk, so a change of links costs no write.
func (m *Machine) keep(now time.Duration, r *record, out *step.Output) {
	old := m.records[r.ID]
	if old != nil {
		m.recordsHash ^= old.hash
		r.seniority = old.seniority
	}
	renamed := old == nil || old.Name != r.Name
	if renamed {
		m.seniority++
		r.seniority = m.seniority
		m.warnOfClash(r, out)
	}
	m.records[r.ID] = r
	m.recordsHash ^= r.hash
	if renamed || old.Left != r.Left || old.Legacy != r.Legacy || !slices.Equal(old.Addrs, r.Addrs) {
		out.Put(append([]byte{keyRecord}, r.ID[:]...), wire.Encode(&directorypb.Stored{Signed: r.signed, Seniority: r.seniority}))
	}
	m.changed(now)
}

func (m *Machine) warnOfClash(r *record, out *step.Output) {
	for _, other := range m.records {
		if other.Name == r.Name && other.ID != r.ID && !other.Left && !r.Left && !m.revoked(other) && !m.revoked(r) {
			out.Log(slog.LevelWarn, "two members have one name; the later is shown with a suffix until one is renamed or revoked", "name", r.Name)
			return
		}
	}
}
