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
