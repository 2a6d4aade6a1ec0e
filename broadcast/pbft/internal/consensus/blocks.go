package consensus

import (
	"maps"
	"slices"

	"github.com/peerd/peerd/broadcast/pbft/internal/chain"
)

// Held is the number of unexecuted blocks in memory.
func (a *Agreement) Held() int { return len(a.blocks) }

// block returns the unexecuted block with the given digest, or nil.
func (a *Agreement) block(d chain.Digest) *chain.Block {
	for _, b := range a.blocks {
		if b.Digest == d {
			return b
		}
	}
	return nil
}

// hold adds b to the unexecuted blocks, and returns the copy that is held.
func (a *Agreement) hold(b *chain.Block) *chain.Block {
	if held := a.block(b.Digest); held != nil {
		return held
	}
	a.blocks = append(a.blocks, b)
	return b
}

// ancestry walks from c's block toward the head. It returns the blocks on the
// way, oldest first, and the digest at which it stopped.
func (a *Agreement) ancestry(c *chain.Certificate) (run []*chain.Block, end chain.Digest) {
	end = c.Digest
	for b := a.block(end); b != nil; b = a.block(end) {
		run, end = append(run, b), b.Parent
	}
	slices.Reverse(run)
	return run, end
}

// chainTo returns the blocks after the head up to c's, or nil if some are
// missing or c lies outside the window.
func (a *Agreement) chainTo(c *chain.Certificate) []*chain.Block {
	if c == nil || !a.Within(c.Seq, chain.Window) {
		return nil
	}
	run, _ := a.ancestry(c)
	parent := a.Head
	for _, b := range run {
		if !b.Follows(parent) {
			return nil
		}
		parent = b
	}
	return run
}

// lacks returns the digest of the newest block that is missing between the head and c's block.
func (a *Agreement) lacks(c *chain.Certificate) (chain.Digest, bool) {
	if c == nil || !a.Within(c.Seq, chain.Window) {
		return chain.Digest{}, false
	}
	run, end := a.ancestry(c)
	return end, uint64(len(run)) < c.Seq-a.Head.Seq
}

// DiscardExecuted follows a move of the head within the epoch.
func (a *Agreement) DiscardExecuted() {
	if a.HeadProof.Rank().Above(a.Lock.Rank()) {
		a.Lock = a.HeadProof
	}
	// A tip on another branch stays until the log has passed it, because the
	// replica may have prepared that branch in this view.
	if a.Tip.Seq <= a.Head.Seq {
		a.refused = a.refused && a.Tip == a.Head
		a.Tip = a.Head
	}
	dropThrough(a.proposals, a.Head.Seq)
	dropThrough(a.prepared, a.Head.Seq)
	dropThrough(a.decided, a.Head.Seq)
	a.sweep()
	a.Restart(&a.proposeAgain)
}

func dropThrough[V any](bySeq map[uint64]V, last uint64) {
	maps.DeleteFunc(bySeq, func(seq uint64, _ V) bool { return seq <= last })
}

// sweep drops the blocks that are executed, or that nothing refers to any more.
func (a *Agreement) sweep() {
	keep := map[*chain.Block]bool{}
	roots := slices.AppendSeq([]*chain.Certificate{a.Lock, a.base}, maps.Values(a.decided))
	for _, c := range a.viewChanges {
		roots = append(roots, c.lock)
	}
	for _, c := range roots {
		if c != nil {
			run, _ := a.ancestry(c)
			for _, b := range run {
				keep[b] = true
			}
		}
	}
	a.blocks = slices.DeleteFunc(a.blocks, func(b *chain.Block) bool {
		drop := b.Seq <= a.Head.Seq || !keep[b] && a.proposals[b.Seq] != b
		if drop {
			a.unlog(b)
		}
		return drop
	})
}
