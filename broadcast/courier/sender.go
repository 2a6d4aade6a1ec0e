package courier

import (
	"slices"
	"time"

	"github.com/peerd/peerd/broadcast/internal/routing"
	"github.com/peerd/peerd/internal/budget"
	"github.com/peerd/peerd/internal/member"
)

const (
	// A letter costs its size plus letterCost, so one sender gets about 8,000
	// small letters or 128 MiB a second.
	letterCost   = 16 << 10
	senderRate   = 128 << 20
	senderBurst  = 64 << 20
	runsRecalled = 4
	// window is how far a letter may trail its sender's newest.
	window = 512
)

// sender is what the courier keeps about one member's letters.
type sender struct {
	budget budget.Budget
	runs   []*run // newest first
}

// run holds the recent letters of one of the sender's starts, by number modulo window.
type run struct {
	id      uint64
	letters map[uint16]*letter
}

type letter struct {
	number uint64
	mark   routing.Mark
}

func (m *Machine) sender(id member.ID) *sender {
	s := m.senders[id]
	if s == nil {
		s = &sender{budget: budget.New(senderRate, senderBurst)}
		m.senders[id] = s
	}
	return s
}

func (s *sender) allow(now time.Duration, size int) bool { return s.budget.Allow(now, letterCost+size) }

func (s *sender) recall(runID, number uint64) *letter {
	for _, r := range s.runs {
		if l := r.letters[uint16(number%window)]; r.id == runID && l != nil && l.number == number {
			return l
		}
	}
	return nil
}

// remember records a verified letter. It returns nil for one that is too old
// to tell from a replay.
func (s *sender) remember(runID, number uint64) *letter {
	i := slices.IndexFunc(s.runs, func(r *run) bool { return r.id == runID })
	if i < 0 {
		i, s.runs = 0, append([]*run{{runID, map[uint16]*letter{}}}, s.runs[:min(len(s.runs), runsRecalled-1)]...)
	}
	letters, place := s.runs[i].letters, uint16(number%window)
	if l := letters[place]; l != nil && l.number > number {
		return nil
	}
	letters[place] = &letter{number: number}
	return letters[place]
}
