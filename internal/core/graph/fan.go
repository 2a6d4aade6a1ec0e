package graph

// Fan marks source, and the nodes that k paths lead to from it with no other node in common.
// An edge counts as a path. It looks only at nodes next to marked ones.
//
// A node with k marked neighbors has such paths, which takes no search to see. In a
// well-linked graph that marks nearly everything.
func Fan(adj [][]int, source, k int) []bool {
	marked, markedNeighbors := make([]bool, len(adj)), make([]int, len(adj))
	marked[source] = true
	var flow *Flow
	var frontier []int
	for queue := []int{source}; len(queue) > 0 || len(frontier) > 0; {
		if len(queue) > 0 {
			for _, w := range adj[queue[0]] {
				if markedNeighbors[w]++; markedNeighbors[w] >= k && !marked[w] {
					marked[w], queue = true, append(queue, w)
				} else if markedNeighbors[w] == 1 {
					frontier = append(frontier, w)
				}
			}
			queue = queue[1:]
			continue
		}
		v := frontier[0]
		if frontier = frontier[1:]; marked[v] || len(adj[v]) < k {
			continue
		}
		if flow == nil {
			flow = NewFlow(adj)
		}
		if flow.Run(source, v, k) == k {
			marked[v], queue = true, append(queue, v)
		}
	}
	return marked
}
