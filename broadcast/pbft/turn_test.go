package pbft

import "testing"

// The primary names the state that its block really leads to, so only the request's
// turn can give the block away.
func TestABlockTakesOnlyTheRequestThatIsDue(t *testing.T) {
	parent := &block{seq: 1, after: &state{}}
	execute(t, parent.after, requestOf(0, 'a', 0, 1))
	for seq, want := range map[uint64]bool{1: false, 2: true, 3: false} {
		r, draft := requestOf(0, 'a', 0, seq), parent.after.draft()
		draft.take(r)
		b := newBlock(0, parent, draft, []*request{r}, nil)
		b.after = nil // as at a replica that receives it
		if got := b.follows(parent); got != want {
			t.Errorf("request %d after request 1: valid is %v", seq, got)
		}
	}
}
