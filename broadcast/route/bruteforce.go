package route

import (
	"fmt"

	"github.com/peerd/peerd/internal/core/graph"
)

// maxCandidates bounds the sets of edges that bruteforce may have to try.
const maxCandidates = 1 << 20

// bruteforce is the paper's Algorithm 2, in the variant that returns the fewest
// edges: it tries sets of edges until max-flow accepts one. It skips the sets
// that give a node more or fewer incoming edges than the paths it needs.
func bruteforce(p problem) ([][]int, error) {
	n := len(p.adj)
	t := trial{problem: p, work: maxBuilderSteps, senders: graph.Reverse(p.adj), needs: make([]int, n), into: make([][]int, n)}
	flow, candidates := graph.NewFlow(p.adj), 1
	for v := range p.adj {
		if graph.Linked(p.adj, p.source, v) {
			t.senders[v] = []int{p.source}
		}
		t.needs[v] = flow.Run(p.source, v, min(p.paths, len(t.senders[v])))
		// Multiply by the ways to choose the senders, a binomial coefficient.
		for i := range min(t.needs[v], len(t.senders[v])-t.needs[v]) {
			if candidates = candidates * (len(t.senders[v]) - i) / (i + 1); candidates > maxCandidates {
				return nil, fmt.Errorf("%w: it has more than %d sets of edges to try", ErrTooLarge, maxCandidates)
			}
		}
		if flow.Work > maxBuilderSteps {
			return nil, ErrTooLarge
		}
	}
	if !t.search(0, 0) {
		return nil, ErrTooLarge
	}
	return graph.Reverse(t.into), nil
}

type trial struct {
	problem
	work    budget
	senders [][]int // who could send to each node
	needs   []int   // how many paths each node needs
	into    [][]int // the senders chosen so far
}

// search tries every way to complete the choice, from node v's sender number from.
func (t *trial) search(v, from int) bool {
	if v == len(t.adj) {
		return t.valid()
	}
	missing := t.needs[v] - len(t.into[v])
	if missing == 0 {
		return t.search(v+1, 0)
	}
	for i := from; i+missing <= len(t.senders[v]) && t.work >= 0; i++ {
		t.into[v] = append(t.into[v], t.senders[v][i])
		if t.search(v, i+1) {
			return true
		}
		t.into[v] = t.into[v][:len(t.into[v])-1]
	}
	return false
}

func (t *trial) valid() bool {
	flow := graph.NewFlow(graph.Reverse(t.into))
	defer func() { t.work.spend(flow.Work + copySteps(t.into)) }()
	for v, need := range t.needs {
		if flow.Run(t.source, v, need) < need {
			return false
		}
	}
	return true
}
