package chain

import (
	"bytes"
	"testing"

	"github.com/peerd/peerd/internal/core/member"
)

func requestOf(source int, label byte, since, seq uint64) *Request {
	id := member.ID{1, byte(source >> 8), byte(source)}
	return &Request{RequestID: RequestID{id, StreamOf(id, []byte{label}, since), since, seq}, Count: 1}
}

func execute(t *testing.T, s *State, r *Request) {
	t.Helper()
	if turn := s.Readiness(r.RequestID); turn != Ready {
		t.Fatalf("request %d since %d has turn %d at height %d", r.Seq, r.Since, turn, s.height)
	}
	s.Take(r)
	s.height++
}

func TestANewStreamClosesTheOld(t *testing.T) {
	s := &State{}
	execute(t, s, requestOf(0, 'a', 0, 1))
	execute(t, s, requestOf(0, 'a', 0, 2))
	execute(t, s, requestOf(0, 'b', 2, 1))
	for name, c := range map[string]struct {
		*Request
		want Readiness
	}{
		"a replay":                     {requestOf(0, 'b', 2, 1), Stale},
		"the next":                     {requestOf(0, 'b', 2, 2), Ready},
		"the one after":                {requestOf(0, 'b', 2, 3), Early},
		"the old stream's opening":     {requestOf(0, 'a', 0, 1), Stale},
		"the old stream's next":        {requestOf(0, 'a', 0, 3), Stale},
		"a wiped source's first try":   {requestOf(0, 'c', 0, 1), Stale},
		"its second, once caught up":   {requestOf(0, 'c', 3, 1), Ready},
		"an opening from the future":   {requestOf(0, 'c', 4, 1), Early},
		"another source's opening":     {requestOf(1, 'a', 0, 1), Ready},
		"another source's number zero": {requestOf(1, 'a', 0, 0), Stale},
	} {
		if got := s.Readiness(c.RequestID); got != c.want {
			t.Errorf("%s has turn %d, want %d", name, got, c.want)
		}
	}
}

func TestAForgottenSourceCannotBeReplayed(t *testing.T) {
	s := &State{}
	for source := range MaxSources + 5 {
		execute(t, s, requestOf(source, 'a', s.height, 1))
	}
	if len(s.cursors) != MaxSources {
		t.Fatalf("%d sources are remembered", len(s.cursors))
	}
	for source := range MaxSources + 5 {
		if s.Readiness(requestOf(source, 'a', uint64(source), 1).RequestID) != Stale {
			t.Fatalf("source %d can be replayed", source)
		}
	}
	execute(t, s, requestOf(0, 'b', s.height, 1))
	if parsed := ParseState(s.Encode(), s.height); !bytes.Equal(parsed.digest(), s.digest()) {
		t.Error("the state changed on its way through a checkpoint")
	}
}

// The primary names the state that its block really leads to, so only the request's
// turn can give the block away.
func TestABlockTakesOnlyTheRequestThatIsReady(t *testing.T) {
	parent := &Block{Seq: 1, After: &State{}}
	execute(t, parent.After, requestOf(0, 'a', 0, 1))
	for seq, want := range map[uint64]bool{1: false, 2: true, 3: false} {
		r, draft := requestOf(0, 'a', 0, seq), parent.After.Draft()
		draft.Take(r)
		b := NewBlock(0, parent, draft, []*Request{r}, nil)
		b.After = nil // as at a replica that receives it
		if got := b.Follows(parent); got != want {
			t.Errorf("request %d after request 1: valid is %v", seq, got)
		}
	}
}
