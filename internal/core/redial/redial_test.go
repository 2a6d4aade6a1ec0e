package redial

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
)

func TestMembersThatAreLongAbsentAreTriedOneAtATime(t *testing.T) {
	view := &step.View{Members: []step.Member{{ID: member.ID{1}}, {ID: member.ID{2}}, {ID: member.ID{3}}, {ID: member.ID{4}, Left: true}}}
	for absence, want := range map[time.Duration]int{absenceGrace / 2: 0, absenceGrace + searchEvery: 3, 2 * longAbsence: 1} {
		s := NewSearches(rand.New(rand.NewPCG(1, 1)))
		s.Due(0, view, false)
		due := append(s.Due(absence, view, false), s.Due(absence, view, false)...)
		if len(due) != want {
			t.Errorf("absent for %v: %d dials are under way, want %d", absence, len(due), want)
		}
	}
}

func TestAMemberThatIsAloneDialsAgainOnceADialEnds(t *testing.T) {
	view := &step.View{Members: []step.Member{{ID: member.ID{1}}}}
	s := NewSearches(rand.New(rand.NewPCG(1, 1)))
	first, during := s.Due(0, view, true), s.Due(Round, view, true)
	s.Done(member.ID{1})
	if after := s.Due(2*Round, view, true); len(first) != 1 || len(during) != 0 || len(after) != 1 {
		t.Errorf("due at first: %v, during the dial: %v, after it: %v", first, during, after)
	}
}

func TestAJoinAddressIsDialledOnlyWhileItsMemberIsMissing(t *testing.T) {
	view := &step.View{Members: []step.Member{{ID: member.ID{1}, Live: true}, {ID: member.ID{2}}}}
	for name, c := range map[string]struct {
		Contact
		hasNeighbors, want bool
	}{
		"untried":                 {Contact{}, true, true},
		"live":                    {Contact{ID: member.ID{1}}, true, false},
		"down":                    {Contact{ID: member.ID{2}}, true, true},
		"being dialled":           {Contact{Busy: true}, false, false},
		"failing, and needed":     {Contact{Failed: true}, false, true},
		"failing, and not needed": {Contact{Failed: true}, true, false},
		"this member's own":       {Contact{Failed: true, Own: true}, false, false},
	} {
		if got := c.Due(Round, view, c.hasNeighbors); got != c.want {
			t.Errorf("%s: due is %t", name, got)
		}
	}
}
