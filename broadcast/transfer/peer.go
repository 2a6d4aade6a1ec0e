package transfer

import (
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/timer"
	"github.com/peerd/peerd/internal/core/wire/transferpb"
)

// maxEarly is how many of a peer's haves are kept for swarms that are not known here.
const maxEarly = 256

// peer is a member that is a neighbor, or has a connection to this one.
type peer struct {
	id                      member.ID
	neighbor, linked, local bool
	// rangesOnly repeats what the view says of it.
	rangesOnly bool

	// As a supplier: what it has been asked for, and how long a chunk takes to come from it.
	requests []*request
	took     time.Duration
	tookAt   time.Duration
	// backlog is how long it last said that its queue is.
	backlog time.Duration
	// shunned says when it may be asked again, after a lie.
	shunned timer.Retry
	// demoted is until when it is followed last.
	demoted time.Duration

	// As an asker: what it waits for, and the pieces that it has yet to acknowledge.
	wants []*want
	flight

	// As the first to get a chunk from this member: it gets no other before rest.At.
	rest      timer.Retry
	offeredAt time.Duration

	// next is its next report, but for the haves of the swarms in news. The last left at toldAt.
	next   *transferpb.Report
	news   []*swarm
	toldAt time.Duration
	// early holds the haves that came before their headers, oldest first.
	early []*transferpb.Have
}

// urgent returns the peer's next report, which will then leave without waiting for its turn.
func (p *peer) urgent() *transferpb.Report {
	if p.next == nil {
		p.next = &transferpb.Report{}
	}
	return p.next
}

func (p *peer) keepEarly(have *transferpb.Have) {
	if earlier := p.takeEarly(step.Blob(have.Name.Blob)); earlier != nil {
		have.Asks = have.Asks || earlier.Asks
	}
	if len(p.early) == maxEarly {
		p.early = slices.Delete(p.early, 0, 1)
	}
	p.early = append(p.early, have)
}

func (p *peer) takeEarly(name step.Blob) *transferpb.Have {
	for i, have := range slices.Backward(p.early) {
		if step.Blob(have.Name.Blob) == name {
			p.early = slices.Delete(p.early, i, i+1)
			return have
		}
	}
	return nil
}

func (x *shelf) peer(id member.ID) *peer {
	p := x.peers[id]
	if p == nil {
		p = &peer{id: id, rangesOnly: x.isOld(id)}
		x.peers[id], x.known = p, append(x.known, p)
	}
	return p
}

func (x *shelf) setNeighbors(ids []member.ID) {
	for _, p := range x.known {
		p.neighbor = p.neighbor && slices.Contains(ids, p.id)
	}
	for _, id := range ids {
		if p := x.peer(id); !p.neighbor {
			p.neighbor = true
			x.greet(p)
		}
	}
	x.known = slices.DeleteFunc(x.known, func(p *peer) bool {
		gone := !p.neighbor && !p.linked && len(p.requests)+len(p.wants)+len(p.pieces) == 0
		if gone {
			x.forget(p)
			delete(x.peers, p.id)
		}
		return gone
	})
}

// greet asks a new neighbor, or one that may have restarted, what it has of the open pulls.
func (x *shelf) greet(p *peer) {
	for _, s := range x.pulls {
		if s.open && p.neighbor {
			x.inquire(s, p)
		}
	}
}

func (x *shelf) inquire(s *swarm, p *peer) {
	if !p.rangesOnly {
		h := s.holdingOf(p)
		h.asking = true
		s.tell(h)
	}
}

// forget drops what a peer has said, and keeps what this member has found out about it.
func (x *shelf) forget(p *peer) {
	for _, s := range x.swarms {
		if i := slices.IndexFunc(s.holdings, func(h *holding) bool { return h.peer == p }); i >= 0 {
			s.setHolds(x.now, s.holdings[i], nil)
			s.holdings = slices.Delete(s.holdings, i, i+1)
		}
	}
	p.linked, p.wants, p.next, p.news, p.early = false, nil, nil, nil, nil
}
