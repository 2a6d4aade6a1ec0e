package route

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"slices"

	"github.com/peerd/peerd/internal/core/graph"
)

// branch is a path from the source, named by its last node.
type branch struct {
	node, hops int
	trunk      *branch // the path without its last node; nil at the source
	hash       [sha256.Size]byte
}

// fast is the paper's Algorithm 3. All paths grow by one hop a cycle. A node
// accepts up to f+1 that share no relay, in order of their hashes, and only
// accepted paths grow on. No choice is ever taken back, so an early path can
// block all the later ones.
func fast(p problem) ([][]int, error) {
	const hashSteps = 32
	work := budget(maxBuilderSteps)
	accepted := make([][]*branch, len(p.adj))
	for tips := []*branch{{node: p.source}}; len(tips) > 0; {
		var offers []*branch
		for _, tip := range tips {
			for _, v := range p.adj[tip.node] {
				if !work.spend(hashSteps + tip.hops) {
					return nil, ErrTooLarge
				}
				if v != p.source && len(accepted[v]) < p.paths && !tip.visits(v) {
					hash := sha256.Sum256(binary.BigEndian.AppendUint32(tip.hash[:], uint32(v)))
					offers = append(offers, &branch{v, tip.hops + 1, tip, hash})
				}
			}
		}
		slices.SortFunc(offers, func(a, b *branch) int { return bytes.Compare(b.hash[:], a.hash[:]) })
		tips = nil
		for _, offer := range offers {
			held := accepted[offer.node]
			if !work.spend(len(held) * offer.hops * offer.hops) {
				return nil, ErrTooLarge
			}
			if len(held) < p.paths && !slices.ContainsFunc(held, offer.sharesRelay) {
				accepted[offer.node], tips = append(held, offer), append(tips, offer)
			}
		}
	}
	return lastHops(accepted), nil
}

// lastHops gives all the edges of the accepted paths, since every part of an
// accepted path was accepted before it.
func lastHops(accepted [][]*branch) [][]int {
	into := make([][]int, len(accepted))
	for v, branches := range accepted {
		for _, b := range branches {
			into[v] = append(into[v], b.trunk.node)
		}
	}
	return graph.Reverse(into)
}

func (b *branch) visits(v int) bool {
	for ; b != nil; b = b.trunk {
		if b.node == v {
			return true
		}
	}
	return false
}

func (b *branch) sharesRelay(other *branch) bool {
	for relay := b.trunk; relay.trunk != nil; relay = relay.trunk {
		if other.visits(relay.node) {
			return true
		}
	}
	return false
}
