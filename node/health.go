package node

import "slices"

// Unready says why broadcasts under a guarantee cannot reach or leave this member,
// and is empty if they can. It asks no machine, so it answers under any load.
func (n *Node) Unready(g Guarantee) []string {
	reasons := []string{n.unready()}
	if g != Signed {
		reasons = append(reasons, n.quorumProblem())
	}
	return slices.DeleteFunc(reasons, func(reason string) bool { return reason == "" })
}
