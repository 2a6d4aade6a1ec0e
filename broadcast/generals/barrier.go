package generals

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/generalspb"
)

// This file is the start barrier. The users run their commands seconds apart, but the replicas must
// begin the rounds together. So a replica first says that it is present. It becomes ready when all
// are present, or when its wait is over and at most f are absent.
//
// The rest is the echo of Bracha's broadcast, with t possible liars: t+1 ready replicas make any
// other ready, and 2t+1 begin the rounds. So liars alone start nothing, and once one correct
// replica begins, all do within two message delays.

const (
	barrierEvery = 500 * time.Millisecond
	// staleAfter is how long a silent replica still counts as present. It is also how long an
	// instance for which no command waits here is kept after its last message.
	staleAfter = 6 * barrierEvery
)

// liars is t. It ignores the terms' f, which a liar could set to zero.
func (in *instance) liars() int {
	if in.algorithm == FloodSet {
		return 0
	}
	return member.Tolerated(len(in.replicas))
}

// arrive brings this replica to the barrier, because its user has run the command.
func (m *Machine) arrive(now time.Duration, in *instance, t terms, command Agree, out *step.Output) {
	in.value, in.called, in.wait = command.Value, now, command.Wait
	if !in.own().ready {
		in.own().terms = t
	}
	m.repeatBarrier(now, in, out)
}

// repeatBarrier says again that this replica is present. It fails the commands that have waited too
// long, and closes an instance that nobody speaks of any more.
func (m *Machine) repeatBarrier(now time.Duration, in *instance, out *step.Output) {
	in.nextBarrier = now + barrierEvery
	if len(in.calls) > 0 && now >= in.called+2*in.wait && !in.underWayElsewhere(now) {
		err := m.whyNotBegun(now, in)
		for _, id := range in.calls {
			out.Fail(id, err)
		}
		in.calls = nil
	}
	if len(in.calls) == 0 {
		in.closed = now >= in.heard+staleAfter
		return
	}
	in.own().presentUntil = now + staleAfter
	in.sendBarrier(out)
	m.considerBeginning(now, in, out)
}

func (in *instance) sendBarrier(out *step.Output) {
	barrier := &generalspb.Barrier{Present: len(in.calls) > 0, Ready: in.own().ready}
	in.tellOthers(&generalspb.Routed{Body: &generalspb.Routed_Barrier{Barrier: barrier}}, out)
}

func (m *Machine) hearBarrier(now time.Duration, in *instance, from int, barrier *generalspb.Barrier, out *step.Output) {
	if in.running() {
		if id := in.replicas[from]; barrier.Present && !barrier.Ready && m.requests.Allow(now, id, 1) {
			in.tell([]member.ID{id}, &generalspb.Routed{Body: &generalspb.Routed_Barrier{Barrier: &generalspb.Barrier{UnderWay: true}}}, out)
		}
		return
	}
	p := &in.peers[from]
	p.ready = p.ready || barrier.Ready
	if barrier.Present {
		p.presentUntil = now + staleAfter
	}
	if barrier.UnderWay {
		p.underWayUntil = now + staleAfter
	}
	if p.ready && !in.own().ready && !in.interrupted && p.terms.replicas == digestOf(in.replicas) && in.readyFor(p.terms) > in.liars() {
		in.own().terms, in.own().ready = p.terms, true
		in.sendBarrier(out)
	}
	m.considerBeginning(now, in, out)
}

func (m *Machine) considerBeginning(now time.Duration, in *instance, out *step.Output) {
	own := in.own()
	if !own.ready && !in.interrupted && len(in.calls) > 0 && !in.underWayElsewhere(now) {
		absent, differing := in.missing(now)
		missing := len(absent) + len(differing)
		// If a correct replica has other terms, two groups might each go on alone.
		if missing == 0 || now >= in.called+in.wait && missing <= own.terms.faults && len(differing) <= in.liars() {
			own.ready = true
			in.sendBarrier(out)
		}
	}
	if own.ready && in.readyFor(own.terms) > 2*in.liars() {
		m.begin(now, in, out)
	}
}

// underWayElsewhere reports whether this replica missed the start. It then waits
// for the outcome, however long the rounds take, rather than go on alone.
func (in *instance) underWayElsewhere(now time.Duration) bool {
	return count(in.peers, func(p peer) bool { return p.underWayUntil > now }) > in.liars()
}

func (in *instance) readyFor(t terms) int {
	return count(in.peers, func(p peer) bool { return p.ready && p.terms == t })
}

// missing lists the replicas that are not at the barrier, and those that are there with other
// terms.
func (in *instance) missing(now time.Duration) (absent, differing []member.ID) {
	absent = in.where(func(p peer) bool { return p.presentUntil <= now })
	differing = in.where(func(p peer) bool { return p.presentUntil > now && p.terms != in.own().terms })
	return absent, differing
}

func (m *Machine) whyNotBegun(now time.Duration, in *instance) error {
	switch absent, differing := in.missing(now); {
	case in.interrupted:
		return errors.New("this replica restarted during the rounds, and too few others know the decision: try later, or use a new id")
	case len(differing) > 0:
		return fmt.Errorf("the faults, commander, round length or replica set differ on %s: give every replica the same options",
			m.names(differing))
	case len(absent) > in.own().terms.faults:
		return fmt.Errorf("%s did not join within %v, and at most %d may be absent: run the same command on every replica",
			m.names(absent), 2*in.wait, in.own().terms.faults)
	}
	return fmt.Errorf("%s never became ready: check that they can be reached", m.names(in.where(func(p peer) bool { return !p.ready })))
}

// hearOutcome lets a replica that missed the rounds take the decision from
// enough others that one of them is correct.
func (m *Machine) hearOutcome(in *instance, from int, outcome *generalspb.Outcome, out *step.Output) {
	replicas, ok := member.IDsFrom(outcome.Replicas)
	ok = ok && len(replicas) <= member.MaxReplicas && (len(outcome.Vector) == 0 || len(outcome.Vector) == len(replicas))
	if in.running() || !ok || !fits(outcome.Vector) || len(outcome.Decision) > MaxValueBytes {
		return
	}
	digest := sha256.Sum256(wire.Encode(outcome))
	in.peers[from].outcome = digest
	if count(in.peers, func(p peer) bool { return p.outcome == digest }) > in.liars() {
		if !in.interrupted {
			m.archive.enroll(in.name, out)
		}
		m.close(in, &generalspb.Record{Outcome: outcome, Missed: !in.interrupted}, out)
	}
}
