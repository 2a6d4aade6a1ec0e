package misbehave

import (
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
)

// remembered is how many messages the adversary keeps, to send again or to alter.
const remembered = 64

// treatment is what the adversary does, for a while, to what one machine sends one member.
type treatment int

const (
	honestly treatment = iota
	withheld
	dripped
	late
	mutated
	doubled
	replayed
	treatments
)

// adversary is the seeded liar. It knows nothing of any protocol but its schema.
//
// Each seed gives it a character: which treatments it likes, how long it keeps to one,
// and how often it sends messages of its own. Runs in which it does a few things
// steadily find faults that an even mix of everything would not.
type adversary struct {
	*agent
	forger forger
	likes  []treatment
	// A treatment lasts for a phase. If impartial, all receivers get the same.
	phase     time.Duration
	impartial bool
	// memory holds messages that were heard or said.
	memory []message
	// It takes one in pace of its chances to act unprompted.
	pace    int
	floodAt time.Duration
}

func random(a *agent) strategy {
	character := a.coalition.draw(uint64(a.proto))
	r := &adversary{
		agent: a, forger: newForger(a), likes: []treatment{honestly},
		phase: pick(character, 300*time.Millisecond, 2*time.Second, 10*time.Second, time.Hour),
		pace:  pick(character, 10, 30, 100), impartial: character.IntN(3) == 0,
	}
	for range 1 + character.IntN(4) {
		r.likes = append(r.likes, treatment(character.IntN(int(treatments))))
	}
	if character.IntN(4) == 0 { // single-minded: one treatment, for everyone and for good
		r.likes, r.phase, r.impartial = r.likes[1:2], time.Hour, true
	}
	return strategy{hears: r.remember, says: r.treat, acts: r.act}
}

func (r *adversary) remember(m message) {
	m.origin = member.ID{}
	if len(r.memory) < remembered {
		r.memory = append(r.memory, m)
		return
	}
	// Replacing one that is alike keeps the rare kinds from being crowded out.
	dice := r.env.Rand
	i := dice.IntN(remembered)
	for range 8 {
		if old := r.memory[i]; old.isRouted != m.isRouted || len(old.data) != len(m.data) {
			i = dice.IntN(remembered)
		}
	}
	r.memory[i] = m
}

func (r *adversary) treat(m message) {
	r.remember(m)
	// The boot number is the wall clock, so the whole coalition is in the same phase.
	phase := (time.Duration(r.env.Boot)*time.Millisecond + r.now) / r.phase
	receiver := label(m.peer)
	if r.impartial {
		receiver = 0
	}
	mood, dice := r.coalition.draw(uint64(r.proto), uint64(phase), receiver), r.env.Rand
	how, often := pick(mood, r.likes...), pick(mood, 1, 1, 4)
	if r.coalition.key(m.peer[:]) != nil || dice.IntN(often) > 0 {
		how = honestly
	}
	wait := pick(mood, 10*time.Millisecond, 200*time.Millisecond, 500*time.Millisecond, 900*time.Millisecond, 1900*time.Millisecond)
	switch how {
	case honestly:
		r.send(m, 0)
	case dripped:
		r.drip(m, wait)
	case late:
		r.send(m, wait)
	case mutated:
		r.send(r.forger.alter(m, dice.Uint64()), 0)
	case doubled:
		r.send(r.forger.alter(m, dice.Uint64()), 0)
		r.send(m, 0)
	case replayed:
		r.send(r.recall(m.peer), 0)
		r.send(m, 0)
	}
}

// recall returns an earlier message, for another receiver.
func (r *adversary) recall(to member.ID) message {
	m := pick(r.env.Rand, r.memory...)
	m.peer = to
	return m
}

func (r *adversary) act() {
	dice, others := r.env.Rand, r.others()
	if len(others) == 0 || dice.IntN(r.pace) > 0 {
		return
	}
	size := pick(dice, 1, 1, 100, 100, 100, 30<<10, 30<<10, r.coalition.PayloadBytes)
	switch r.proto {
	case step.Broadcast:
		r.publish(pick(dice, step.Signed, step.Reliable), size)
	case step.PBFT:
		r.publish(step.Ordered, size)
	}
	if len(r.memory) == 0 {
		return
	}
	for range 4 {
		r.send(r.forger.alter(r.recall(pick(dice, others...)), dice.Uint64()), 0)
	}
	if r.every(5*time.Second, &r.floodAt) {
		r.flood(others)
	}
}

// flood sends one message many times over, with one field different each time. If a table
// is keyed by that field, it fills. Either all members get the same, or each its own.
func (r *adversary) flood(others []member.ID) {
	const mostBytes = 1 << 20
	dice := r.env.Rand
	template, field, alike := r.recall(member.ID{}), dice.Uint64(), dice.IntN(2) == 0
	for range min(r.coalition.FloodFrames, mostBytes/(len(template.data)+1)) {
		var m message
		for i, to := range others {
			if i == 0 || !alike {
				m = r.forger.vary(template, field)
			}
			m.peer = to
			r.send(m, 0)
		}
	}
}
