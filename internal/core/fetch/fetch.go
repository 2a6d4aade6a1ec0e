// Package fetch decides which neighbor to ask next for something that several of them
// have, and tracks the requests in flight. Repair, state transfer, chunk transfer and the
// ledger's catch-up all use it. It sends nothing and trusts nobody: each protocol says who
// may be asked, and checks the answers.
package fetch

import (
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/step"
)

// Line is the suppliers of one thing, in the order in which they are asked. S names a
// supplier. The zero Line is ready for use.
//
// Each supplier has a place, and the lowest is asked first. Those that were never moved
// have place zero, and the caller's order decides among them. Say the candidates are A,
// B and C. AskNext picks A and moves it last, so the next calls pick B and then C, whether
// or not A has answered: that is how to ask several at once. A slow or lying A thus gets
// only its share of the requests.
type Line[S comparable] struct {
	places   []timed[S]
	inFlight []timed[S]
	rounds   int
}

// timed is a supplier with its place, or with the deadline for its answer.
type timed[S comparable] struct {
	supplier S
	at       time.Duration
}

func find[S comparable](list []timed[S], s S) int {
	return slices.IndexFunc(list, func(t timed[S]) bool { return t.supplier == s })
}

func without[S comparable](list []timed[S], s S) []timed[S] {
	return slices.DeleteFunc(list, func(t timed[S]) bool { return t.supplier == s })
}

// Next returns the first in line of the candidates that have no request in flight and,
// if may is not nil, that it allows.
func (l *Line[S]) Next(candidates []S, may func(S) bool) (next S, ok bool) {
	for _, s := range candidates {
		if !l.Asked(s) && (may == nil || may(s)) && (!ok || l.Place(s) < l.Place(next)) {
			next, ok = s, true
		}
	}
	return next, ok
}

// AskNext is Next, Ask and MoveLast together, so that the suppliers take turns.
func (l *Line[S]) AskNext(candidates []S, may func(S) bool, deadline time.Duration) (next S, ok bool) {
	if next, ok = l.Next(candidates, may); ok {
		l.Ask(next, deadline)
		l.MoveLast(next)
	}
	return next, ok
}

// Ask records a request in flight to s, or gives the one that it has a new deadline.
func (l *Line[S]) Ask(s S, deadline time.Duration) {
	l.inFlight = append(without(l.inFlight, s), timed[S]{s, deadline})
}

// Asked reports whether s has a request in flight.
func (l *Line[S]) Asked(s S) bool { return find(l.inFlight, s) >= 0 }

// Settle ends the request to s, and reports whether there was one.
func (l *Line[S]) Settle(s S) bool {
	asked := l.Asked(s)
	l.inFlight = without(l.inFlight, s)
	return asked
}

// InFlight is the number of requests that are not settled.
func (l *Line[S]) InFlight() int { return len(l.inFlight) }

// Awaited returns the request in flight whose deadline comes first. Without one, it
// returns the zero S and step.Never.
func (l *Line[S]) Awaited() (s S, deadline time.Duration) {
	deadline = step.Never
	for _, t := range l.inFlight {
		if t.at < deadline {
			s, deadline = t.supplier, t.at
		}
	}
	return s, deadline
}

// Place is where s stands in line.
func (l *Line[S]) Place(s S) time.Duration {
	if i := find(l.places, s); i >= 0 {
		return l.places[i].at
	}
	return 0
}

// MoveBack moves s to a place, unless it is further back already. With the time now plus
// a multiple of what its answer took as the place, the quicker suppliers are asked more often.
func (l *Line[S]) MoveBack(s S, place time.Duration) {
	place = max(place, l.Place(s))
	l.places = append(without(l.places, s), timed[S]{s, place})
}

// MoveLast moves s behind all the others.
func (l *Line[S]) MoveLast(s S) {
	var last time.Duration
	for _, t := range l.places {
		last = max(last, t.at)
	}
	l.MoveBack(s, last+1)
}

// Retain forgets the places of the suppliers that are neither candidates nor being asked.
func (l *Line[S]) Retain(candidates []S) {
	l.places = slices.DeleteFunc(l.places, func(t timed[S]) bool { return !slices.Contains(candidates, t.supplier) && !l.Asked(t.supplier) })
}

// RoundOver reports whether every candidate has had a turn since the round began.
func (l *Line[S]) RoundOver(candidates []S) bool {
	return !slices.ContainsFunc(candidates, func(s S) bool { return l.Place(s) == 0 })
}

// NewRound puts the suppliers back in the caller's order.
func (l *Line[S]) NewRound() { l.places, l.rounds = nil, l.rounds+1 }

// Rounds counts the rounds that are over, for a timeout that grows with them.
func (l *Line[S]) Rounds() int { return l.rounds }
