// Package chain holds what all parts of the ordered log share: requests, blocks, certificates
// and the replicated state, with the rules that make each of them valid; and the Context in
// which the parts run. It decides nothing about order. Package consensus does that.
package chain

import (
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/timer"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
)

// A routed message that may have been lost is repeated after MinRetry, and then ever less
// often, down to once in MaxRetry.
const (
	MinRetry = 300 * time.Millisecond
	MaxRetry = 2 * time.Second
)

// Context is what every part of one member's machine sees: the step under way, and the log.
type Context struct {
	Env step.Env
	// Now and Out belong to the step under way.
	Now time.Duration
	Out *step.Output
	// Alarm is the machine's one deadline. On a tick, each part sets it again for its next work.
	Alarm timer.Alarm
	// Directory is the latest picture of the cluster, or nil.
	Directory *step.View
	// Latency is a moving average of the time from pre-prepare to execution. A lying primary
	// can stretch it, so it only spaces repetitions: no timeout rests on it.
	Latency time.Duration
	// MarkStale says that something has changed which the member's mark repeats.
	MarkStale bool
	// Halted says that the log has forked, and this member has stopped ordering.
	Halted bool

	// Head is the last block executed, and HeadProof its commit certificate.
	Head      *Block
	HeadProof *Certificate
	// Sets holds the replicas of every epoch so far, and EpochEnds the number of the last block
	// of each epoch that is over.
	Sets      [][]member.ID
	EpochEnds []uint64
	// Anchor is the latest epoch known, from the member's token, its mark or its log.
	Anchor member.Anchor
	// Self is this member's index among the current replicas, or -1.
	Self int
	// QuorumOf is member.Quorum, except in the test that shows why it must be.
	QuorumOf func(replicas int) int
}

// NewContext returns that of a member with an empty log.
func NewContext(env step.Env) *Context {
	return &Context{
		Env: env, Head: &Block{Digest: env.Cluster.ID, After: &State{}},
		Sets: [][]member.ID{env.Cluster.Replicas}, QuorumOf: member.Quorum,
	}
}

// Wake asks for a tick, after the events that are already waiting.
func (x *Context) Wake() { x.Alarm.Set(x.Now) }

// Reached reports whether a time has come, and otherwise asks for a tick then.
func (x *Context) Reached(at time.Duration) bool { return x.Alarm.Reached(x.Now, at) }

// Restart schedules the first repetition of a message, for when it should have had its effect.
func (x *Context) Restart(r *timer.Retry) { r.After(x.Now, min(max(MinRetry, 2*x.Latency), MaxRetry)) }

// Due reports whether it is time to repeat a message, and asks for a tick at the next such time.
func (x *Context) Due(r *timer.Retry) bool {
	due := r.Due(x.Now, timer.Backoff{First: MinRetry, Max: MaxRetry, Gentle: true})
	x.Alarm.Set(r.At)
	return due
}

// SendTo sends a routed message to the given members, but not to this one.
func (x *Context) SendTo(effects *step.Effects, routed *pbftpb.Routed, to ...member.ID) {
	to = slices.DeleteFunc(slices.Clone(to), func(id member.ID) bool { return id == x.Env.Self })
	if len(to) > 0 {
		effects.Tell(step.Courier, step.SendRouted{To: to, Proto: step.PBFT, Data: wire.Encode(routed)})
	}
}

// Announce sends a routed message to every other member.
func Announce(effects *step.Effects, routed *pbftpb.Routed) {
	effects.Tell(step.Courier, step.SendRouted{Proto: step.PBFT, Data: wire.Encode(routed)})
}

// SendFrame sends a frame to a neighbor, without waiting for the disk.
func (x *Context) SendFrame(to member.ID, frame *pbftpb.Frame) {
	x.Out.Early.Send(to, wire.Encode(frame))
}

// SeemsDown reports whether the directory shows a member as down. That is only ever a hint.
func (x *Context) SeemsDown(id member.ID) bool {
	entry := x.Directory.Lookup(id)
	return id != x.Env.Self && entry != nil && (!entry.Live || entry.Revoked)
}

// RangesOnly reports whether the directory shows a member as one that knows no detached bodies.
func (x *Context) RangesOnly(id member.ID) bool {
	entry := x.Directory.Lookup(id)
	return entry != nil && entry.RangesOnly
}

// Within reports whether seq is among the next span block numbers to be executed.
func (x *Context) Within(seq, span uint64) bool { return seq > x.Head.Seq && seq-x.Head.Seq <= span }

// Readiness says whether the log can execute a request next.
func (x *Context) Readiness(id RequestID) Readiness { return x.Head.After.Readiness(id) }
