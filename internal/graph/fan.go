package graph

// Fan marks a region around source that fewer than k nodes cannot cut any part from. It
// starts with source's neighbors. A node next to the region joins it if it has k
// neighbors there, or else if k paths with no node in common lead to it from source.
//
// The first rule needs no search, and in a well-linked graph it marks nearly everything.
func Fan(adj [][]int, source, k int) []bool {
	marked, markedNeighbors := make([]bool, len(adj)), make([]int, len(adj))
	var queue []int
	mark := func(v int) {
		if !marked[v] {
			marked[v], queue = true, append(queue, v)
		}
	}
	mark(source)
	for _, v := range adj[source] {
		mark(v)
	}
	var flow *Flow
	var frontier []int
	for len(queue) > 0 || len(frontier) > 0 {
		if len(queue) > 0 {
			for _, w := range adj[queue[0]] {
				if markedNeighbors[w]++; markedNeighbors[w] >= k {
					mark(w)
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
			mark(v)
		}
	}
	return marked
}
