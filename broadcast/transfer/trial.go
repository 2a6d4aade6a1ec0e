package transfer

import (
	"maps"
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/timer"
)

const (
	trialChunks = 2
	// A trial lasts about trialLength.
	trialLength = 200 * time.Millisecond
	// demotion is how long a member that was outrun, or sent a bad chunk, is asked last.
	demotion = time.Minute
)

// trialPause grows with each trial that the supplier wins, so that few chunks come twice.
var trialPause = timer.Backoff{First: trialLength, Max: 4 * time.Second}

// trial races another neighbor, the rival, against a pull's supplier.
//
// No fixed rate tells a slow link from a liar that drips: any floor is too high for
// some link, and far too low for the next. So the rival is asked for the two chunks
// that the supplier should send next. If the link is the limit, the supplier's are
// ahead in the queue and arrive first. If the rival is first with the second, it takes over.
// To keep its place, a liar must therefore send two chunks in each round trip.
type trial struct {
	rival member.ID
	// left is how many of the trial's chunks have yet to come.
	left int
	// turn counts the trials, to take the candidates in turn.
	turn int
	// at is the next review, and next the earliest start of another trial.
	at   time.Duration
	next timer.Retry
	// chunks have come since the last review, and best is the most that ever did.
	chunks, best int
}

func (m *Machine) newTrial(now time.Duration) trial {
	return trial{at: m.nextReview(now)}
}

// nextReview is left to chance, or a liar would send its two chunks just as a trial begins.
func (m *Machine) nextReview(now time.Duration) time.Duration {
	return now + trialLength*3/4 + time.Duration(m.dice.Int64N(int64(trialLength/2)))
}

// arrived notes who was first with a chunk, and reports whether the rival has won.
func (t *trial) arrived(from member.ID) bool {
	if t.chunks++; t.left == 0 {
		return false
	}
	t.left--
	return t.left == 0 && from == t.rival
}

// nextTrial ends the trial under way, and begins another if the pause is over or the
// chunks have slowed down.
func (m *Machine) nextTrial(now time.Duration, p *pull, out *step.Output) {
	t := &p.trial
	t.at = m.nextReview(now)
	if !t.rival.IsZero() && t.left == 0 {
		t.next.Schedule(now, trialPause)
	}
	p.endTrial(out)
	slowed := 4*t.chunks < t.best
	if t.best, t.chunks, t.left = max(t.best/2, t.chunks), 0, 0; now < t.next.At && !slowed {
		return
	}
	rivals := slices.DeleteFunc(m.candidates(now, p), func(id member.ID) bool { return id == p.supplier() })
	if len(rivals) == 0 {
		return
	}
	if t.turn >= len(rivals) && now-p.grewAt >= chunkTimeout.First {
		t.next.At = now + p.timeout() // nobody seems to have the chunk yet
	}
	t.rival, t.left = rivals[t.turn%len(rivals)], min(trialChunks, p.Manifest.Chunks()-p.have)
	t.turn++
	p.request(t.rival, p.have+t.left, false, out)
}

func (p *pull) endTrial(out *step.Output) {
	p.withdraw(p.trial.rival, out)
	p.trial.rival = member.ID{}
}

func (m *Machine) promoteRival(now time.Duration, p *pull, out *step.Output) {
	p.withdraw(p.supplier(), out)
	p.line.Ask(p.trial.rival, now+p.timeout())
	p.trial = m.newTrial(now)
	p.ask(true, out)
}

func (m *Machine) demote(now time.Duration, id member.ID) {
	maps.DeleteFunc(m.demoted, func(_ member.ID, until time.Duration) bool { return until <= now })
	m.demoted[id] = now + demotion
}
