package node

import "slices"

// Unready says why broadcasts under a guarantee cannot reach or leave this member,
// and is empty if they can. It asks no machine, so it answers under any load.
func (n *Node) Unready(g Guarantee) []string {
	reasons := []string{n.unready()}
	if g != Signed {
		reasons = append(reasons, n.quorumProblem())
	}
	if c := n.conflictStatus(); g != Signed && g != Reliable && c != nil && c.Stopped {
		reasons = append(reasons, c.problem())
	}
	return slices.DeleteFunc(reasons, func(reason string) bool { return reason == "" })
}
