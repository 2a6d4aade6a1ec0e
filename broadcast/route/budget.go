package route

// The limits on work, in steps of about one edge looked at.
const (
	// maxFlowSteps bounds one pass of max-flow over all nodes.
	maxFlowSteps = 1 << 30
	// maxBuilderSteps bounds the paper's builders. It is lower because a caller
	// that they refuse can still fall back to Optimal.
	maxBuilderSteps = 1 << 25
)

// copySteps is the cost of preparing a graph for a search.
func copySteps(adj [][]int) int { return 4 * (len(adj) + countEdges(adj)) }

// budget counts the steps that are left.
type budget int

func (b *budget) spend(steps int) bool {
	*b = max(*b-budget(steps), -1)
	return *b >= 0
}
