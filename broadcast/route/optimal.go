package route

import "github.com/peerd/peerd/internal/core/graph"

// optimal starts from flooding. For each node in turn it finds f+1 disjoint
// paths in what is left, and deletes the node's other incoming edges.
//
// That is safe. If f faults cut some node off only once an edge into v is gone,
// they cut v off too; but v kept f+1 disjoint paths. And it is minimal: with f
// incoming edges or fewer, a node is lost when their senders fail.
func optimal(p problem) ([][]int, error) {
	flow := graph.NewFlow(p.adj)
	flow.KeepInto(p.source, nil)
	for _, v := range p.adj[p.source] {
		flow.KeepInto(v, []int{p.source})
	}
	for v := range p.adj {
		if v == p.source || graph.Linked(p.adj, p.source, v) {
			continue
		}
		flow.Run(p.source, v, p.paths)
		flow.KeepInto(v, flow.LastHops())
		if flow.Work > maxFlowSteps {
			return nil, ErrTooLarge
		}
	}
	return flow.Graph(), nil
}

func flood(p problem) ([][]int, error) {
	into := graph.Reverse(p.adj)
	into[p.source] = nil
	return graph.Reverse(into), nil
}
