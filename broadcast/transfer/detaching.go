package transfer

import (
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
)

// Broadcast and PBFT detach bodies only if step.Uplink has a rate. This file decides whether it does.

// settleTime is how long after its start a member has reached whoever is up.
const settleTime = time.Minute

// keySwarming is stored once every live member has been seen to know swarms.
var keySwarming = []byte{'s'}

// reviewUpgrade lets bodies be detached once no old member is live. One that is down counts
// until this member has had the time to reach it, and has reached most of the others.
func (x *shelf) reviewUpgrade() {
	if x.swarming || x.view.Size() < 2 || x.view.Partial {
		return
	}
	old, live := false, 0
	for i := range x.view.Members {
		m := &x.view.Members[i]
		if m.Live && m.RangesOnly && m.Present() {
			return
		}
		if old = old || m.RangesOnly && m.Present(); m.Live {
			live++
		}
	}
	if !old || 2*live > x.view.Size() && x.reached(settleTime) {
		x.swarming = true
		x.out.Put(keySwarming, nil)
	}
}

func (x *shelf) setView(view *step.View) {
	x.view = view
	for _, p := range x.known {
		p.rangesOnly = x.isOld(p.id)
	}
}

func (x *shelf) isOld(id member.ID) bool {
	m := x.view.Lookup(id)
	return m != nil && m.RangesOnly
}

// remote counts the neighbors that are known to be on other hosts.
func (x *shelf) remote() (n int) {
	for _, p := range x.known {
		if p.neighbor && p.linked && !p.local {
			n++
		}
	}
	return n
}

// tellUplink tells Broadcast and PBFT of any change that matters.
func (x *shelf) tellUplink() {
	var note step.Uplink
	if remote := x.remote(); remote > 0 && x.swarming {
		note = step.Uplink{Rate: x.uplink.rate(), Neighbors: remote}
	}
	if note.Neighbors != x.told.Neighbors || 4*note.Rate > 5*x.told.Rate || 5*note.Rate < 4*x.told.Rate {
		x.told = note
		x.out.Early.Tell(step.Broadcast, note)
		x.out.Early.Tell(step.PBFT, note)
	}
}
