package node

import "slices"

// Unready says why broadcasts under a guarantee cannot reach or leave this member,
// and is empty if they can. It asks no machine, so it answers under any load.
func (n *Node) Unready(g Guarantee) []string {
	reasons := []string{n.unready()}
	if g != Signed {
		reasons = append(reasons, n.quorumProblem())
	}
	if g != Signed && g != Reliable {
		if c := n.conflictStatus(); c != nil && c.Stopped {
			reasons = append(reasons, conflictProblem(c))
		}
		if n.recovering.Load() {
			reasons = append(reasons, "this replica has lost part of the ordered log: "+recoveryAdvice)
		}
	}
	return slices.DeleteFunc(reasons, func(reason string) bool { return reason == "" })
}
