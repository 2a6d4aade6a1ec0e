package p2p

import (
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/redial"
	"github.com/peerd/peerd/internal/core/step"
)

// maintain runs until the host closes. libp2p never redials, so this does.
func (h *Host) maintain() {
	ticker := time.NewTicker(redial.Round)
	defer ticker.Stop()
	for {
		h.tryContacts()
		h.searchAbsent()
		h.closeIdleLinks()
		h.forgetOld()
		select {
		case <-ticker.C:
		case <-h.ctx.Done():
			return
		}
	}
}

func (h *Host) searchAbsent() {
	alone := h.Connections() == 0
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, id := range h.searches.Due(uptime(), h.view.Load(), alone) {
		h.spawn(func() {
			h.reach(id)
			h.mu.Lock()
			defer h.mu.Unlock()
			h.searches.Done(id)
		})
	}
}

// reach connects to a member and offers it to the overlay. It reports success.
func (h *Host) reach(id member.ID) bool {
	l := h.linkTo(id)
	if l != nil && l.isUp() && since(&l.heard) > redial.Silence {
		h.closeLink(l)
		l = h.linkTo(id)
	}
	if l == nil || !l.await() {
		return false
	}
	h.receiver.Event(step.Found{Peer: id})
	return true
}

// Connections is the number of members that this one is connected to.
func (h *Host) Connections() (n int) {
	for _, l := range h.allLinks() {
		if l.isUp() {
			n++
		}
	}
	return n
}

// Unreachable says why the last dial of a member failed, if one lately did.
func (h *Host) Unreachable(id member.ID) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.failures[id].err
}
