package fetch

import (
	"testing"
	"time"
)

func TestSizeFollowsTheAnswersWithinBounds(t *testing.T) {
	var s Size
	after := func(answers int, took time.Duration) int {
		for range answers {
			s.Took(took, time.Second)
		}
		return s.Bytes()
	}
	for _, step := range []struct {
		what      string
		got, want int
	}{
		{"at first", s.Bytes(), leastSize},
		{"after a quick answer", after(1, 0), 2 * leastSize},
		{"after middling ones", after(5, 400*time.Millisecond), 2 * leastSize},
		{"after many quick ones", after(100, 0), mostSize},
		{"after a timeout", after(1, time.Second), mostSize / 4},
		{"after many", after(100, time.Second), leastSize},
		{"after a quick answer again", after(1, 0), 2 * leastSize},
	} {
		if step.got != step.want {
			t.Errorf("%s it asks for %d bytes, want %d", step.what, step.got, step.want)
		}
	}
}

func TestAnAnswerNeverOutlastsItsTimeoutOnASteadyLink(t *testing.T) {
	for rate := leastSize; rate < 8*mostSize; rate += rate / 3 {
		var s Size
		for range 20 {
			took := time.Duration(s.Bytes()) * time.Second / time.Duration(rate)
			if s.Took(took, time.Second); took > time.Second {
				t.Fatalf("at %d bytes a second, an answer took %v", rate, took)
			}
		}
	}
}
