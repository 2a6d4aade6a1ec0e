package misbehave

import (
	"bytes"
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
)

// These strategies send only what an honest member would, but late.

// dripGap lets five chunks a second through.
const dripGap = 200 * time.Millisecond

func isChunk(m message) bool { return len(m.data) > 1<<10 }

func pbftRouted(m message) *pbftpb.Routed {
	routed := &pbftpb.Routed{}
	if m.isRouted {
		wire.Decode(m.data, routed)
	}
	return routed
}

// silent sends nothing.
var silent = strategy{says: func(message) {}}

func stall(a *agent) strategy {
	// after delays what is picked by d, which is just short of the receiver's timeout.
	after := func(d time.Duration, picked func(message) bool) strategy {
		return strategy{says: func(m message) {
			if picked(m) {
				a.send(m, d)
			} else {
				a.send(m, 0)
			}
		}}
	}
	switch a.proto {
	case step.Transfer:
		return dripTo(a, func(member.ID) bool { return true })
	case step.Broadcast:
		return after(1900*time.Millisecond, func(message) bool { return true })
	case step.Courier:
		return after(time.Second, func(m message) bool { return !m.origin.IsZero() })
	case step.Votes:
		return after(90*time.Millisecond, func(message) bool { return true })
	case step.PBFT:
		return stallPrimary(a)
	}
	return strategy{}
}

// stallPrimary holds each pre-prepare until a request comes a second time. That shows
// that its source's timeout has run out, and that the backups have started their timers.
func stallPrimary(a *agent) strategy {
	const longest = 900 * time.Millisecond
	var requests [8][]byte
	count := 0
	return strategy{
		says: func(m message) {
			switch routed := pbftRouted(m); {
			case routed.GetSuspicion() != nil:
			case routed.GetPrePrepare() != nil, !m.isRouted:
				a.send(m, longest)
			default:
				a.send(m, 0)
			}
		},
		hears: func(m message) {
			request := pbftRouted(m).GetSubmission().GetRequest()
			if request == nil || !bytes.Equal(request.Source, m.peer[:]) {
				return
			}
			if !slices.ContainsFunc(requests[:], func(seen []byte) bool { return bytes.Equal(seen, request.Signature) }) {
				requests[count%len(requests)], count = request.Signature, count+1
				return
			}
			a.delayed = slices.DeleteFunc(a.delayed, func(d delayed) bool {
				if d.isRouted {
					a.send(d.message, 0)
				}
				return d.isRouted
			})
		},
	}
}

func dripTo(a *agent, isVictim func(member.ID) bool) strategy {
	return strategy{says: func(m message) {
		if isChunk(m) && isVictim(m.peer) {
			a.drip(m, dripGap)
		} else {
			a.send(m, 0)
		}
	}}
}

// isVictim picks as many honest replicas as the coalition has members. If the liars do
// not vote, the others cannot commit without these.
func (a *agent) isVictim(id member.ID) bool {
	honest := slices.DeleteFunc(slices.Clone(a.replicas()), func(id member.ID) bool { return a.coalition.key(id[:]) != nil })
	return slices.Contains(honest[max(len(honest)-len(a.coalition.Keys), 0):], id)
}

func drip(a *agent) strategy {
	switch a.proto {
	case step.Votes:
		return silent
	case step.Transfer:
		return dripTo(a, a.isVictim)
	case step.PBFT:
		var next time.Duration
		return strategy{acts: func() {
			if a.open == 0 && a.every(2*time.Second, &next) {
				a.publish(step.Ordered, a.coalition.PayloadBytes)
			}
		}}
	}
	return strategy{}
}

// inflate keeps each pre-prepare from its victims for a quarter longer than the last, so
// that a timeout which followed the commits' latency would never run out.
func inflate(a *agent) strategy {
	if a.proto == step.Votes {
		return silent
	}
	if a.proto != step.PBFT {
		return strategy{}
	}
	const longest = 7500 * time.Millisecond
	delay, height := time.Second, uint64(0)
	return strategy{says: func(m message) {
		switch routed := pbftRouted(m); {
		case routed.GetSuspicion() != nil:
		case routed.GetPrePrepare() != nil && a.isVictim(m.peer):
			if height != a.height {
				delay, height = min(delay+delay/4, longest), a.height
			}
			a.send(m, delay)
		default:
			a.send(m, 0)
		}
	}}
}
