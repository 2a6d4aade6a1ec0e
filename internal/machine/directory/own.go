package directory

import (
	"log/slog"
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/timer"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/directorypb"
)

const (
	// Every member verifies every record, so a member gathers its changes into few records. It
	// waits publishAfter after a change, and leaves RecordSpacing between two records.
	publishAfter     = 30 * time.Millisecond
	spacingPerMember = 25 * time.Millisecond
	minSpacing       = 300 * time.Millisecond
	maxSpacing       = 3 * time.Second

	// leap is how far this member raises its version when it is shown a newer record in its own
	// name. That is beyond any further record that the same earlier run can have published.
	leap = 1 << 20
	// duplicateSpacing slows the contest between two copies of one member.
	duplicateSpacing = 3 * time.Second
	duplicateMemory  = time.Minute
)

// RecordSpacing is the least time between two records that differ only in their links.
func RecordSpacing(members int) time.Duration {
	return min(max(spacingPerMember*time.Duration(members), minSpacing), maxSpacing)
}

// SetTags is the command to replace this member's tags.
type SetTags map[string]string

// Leave is the command to tell the cluster that this member is going on purpose.
type Leave struct{}

// own is the state behind this member's record.
type own struct {
	Config
	neighbors step.Neighbors
	addrs     []string
	left      bool
	placed    bool

	version, run uint64
	frame        []byte
	nextRecord   timer.Alarm
	notBefore    time.Duration

	// rival is the run of the last record in our name that was newer than ours.
	rival          uint64
	duplicateUntil time.Duration
}

func (o *own) set(now time.Duration, n step.Neighbors) {
	old := o.neighbors
	o.neighbors = n
	// A member is not ready until its links are in the directory, so the record that
	// follows its taking its place does not wait for the spacing.
	if !o.placed && n.Unready == "" && len(n.IDs) > 0 {
		o.placed, o.notBefore = true, 0
		o.soon(now)
	}
	// The other members of its de Bruijn group plan on what its record says.
	moved := old.Group != n.Group || old.InGroup != n.InGroup
	if moved {
		o.notBefore = min(o.notBefore, now)
	}
	if moved || !slices.Equal(old.IDs, n.IDs) || !slices.Equal(old.Lost, n.Lost) || old.Parent != n.Parent {
		o.soon(now)
	}
}

func (o *own) soon(now time.Duration) {
	o.nextRecord.Set(max(now+publishAfter, o.notBefore))
}

// supersede answers a record in this member's name that is newer than its own, by publishing a
// newer one still. A single such record is left over from before a wipe or a clock change. A second
// from the same run shows that the run is still going: two processes share this key.
func (o *own) supersede(now time.Duration, r *record, out *step.Output) {
	if r.version < o.version {
		return
	}
	if r.run == o.rival {
		if o.duplicateUntil < now+duplicateMemory/2 {
			o.duplicateUntil = now + duplicateMemory
			out.Log(slog.LevelError, "DUPLICATE IDENTITY: another peerd runs with this member's key, from a copied home "+
				"or a token used twice; stop one, and join it with a new token and an empty home", "its_addresses", r.Addrs)
		}
		o.notBefore = now + duplicateSpacing
	}
	o.rival, o.version = r.run, min(r.version+leap, maxVersion-1)
	o.soon(now)
}

func (m *Machine) addrs() []string {
	addrs := slices.DeleteFunc(slices.Clone(m.env.Addrs()), func(addr string) bool { return len(addr) > MaxAddrBytes })
	return addrs[:min(len(addrs), MaxAddrs)]
}

func (m *Machine) publish(now time.Duration, out *step.Output) {
	o := &m.own
	if old := m.records[m.env.Self]; old != nil {
		o.version = max(o.version, old.version)
	}
	o.version, o.addrs = min(o.version+1, maxVersion), m.addrs()
	o.nextRecord, o.notBefore = timer.Alarm{}, now+RecordSpacing(len(m.records))
	pb := &directorypb.Record{
		Id: m.env.Self[:], Credential: m.env.Credential, Version: o.version, Run: o.run,
		Name: o.Name, Tags: o.Tags, Addrs: o.addrs, Left: o.left, Revision: revision,
		Links: member.RawIDs(o.neighbors.IDs[:min(len(o.neighbors.IDs), MaxLinks)]),
		Lost:  member.RawIDs(o.neighbors.Lost[:min(len(o.neighbors.Lost), maxLost)]),
	}
	if parent := o.neighbors.Parent; !parent.IsZero() {
		pb.Parent = parent[:]
	}
	if o.neighbors.InGroup {
		pb.Group = &o.neighbors.Group
	}
	signed := &directorypb.SignedRecord{Record: wire.Encode(pb)}
	Sign(m.env.Identity, signed)
	r := parseRecord(signed)
	if r == nil {
		out.Log(slog.LevelError, "this member's directory record breaks a limit, and is not published")
		return
	}
	r.Invitation = member.InvitationOf(r.Credential)
	m.keep(now, r, out)
	o.frame = wire.Encode(&directorypb.Frame{Records: []*directorypb.SignedRecord{signed}})
	m.announce(o.frame, out)
}

// announce gossips a frame, and hands it to the neighbors as well: a link that
// has only just opened carries no gossip yet.
func (m *Machine) announce(frame []byte, out *step.Output) {
	out.Early.Gossip(frame)
	for _, id := range m.own.neighbors.IDs {
		out.Early.Send(id, frame)
	}
}
