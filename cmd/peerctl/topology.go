package main

import (
	"cmp"
	"context"
	"io"
	"maps"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/peerd/peerd/api"
	"github.com/peerd/peerd/cmd/internal/cli"
	"github.com/peerd/peerd/internal/core/graph"
	"github.com/peerd/peerd/internal/daemon/topofile"
	"github.com/peerd/peerd/node"
)

func (a *app) topology() *cobra.Command {
	var format, output string
	var tree bool
	writers := map[string]func(*topofile.Topology, io.Writer) error{
		"dot": (*topofile.Topology).WriteDOT, "graphml": (*topofile.Topology).WriteGraphML,
		"svg": (*topofile.Topology).WriteSVG, "edges": (*topofile.Topology).WriteEdgeList,
	}
	formats := slices.Sorted(maps.Keys(writers))
	cmd := &cobra.Command{
		Use: "topology", Short: "Show or export the overlay's graph", Args: cobra.NoArgs,
		Example: "  peerctl topology --tree\n  peerctl topology --output overlay.svg\n  peerctl topology --format dot | dot -Tpng > overlay.png",
	}
	cmd.Flags().StringVar(&format, "format", "", "export as "+list(formats))
	cmd.Flags().StringVarP(&output, "output", "o", "", "export to this `file`, by default in the format of its extension")
	cmd.Flags().BoolVar(&tree, "tree", false, "draw the tree under the expander")
	choices(cmd, "format", formats...)
	cmd.RunE = a.briefly(func(ctx context.Context, client *api.Client, _ []string) error {
		write := writers[cmp.Or(format, strings.ToLower(strings.TrimPrefix(filepath.Ext(output), ".")))]
		if write == nil && format+output != "" {
			return cli.Invalidf("choose a --format: %s", list(formats))
		}
		t, err := client.Topology(ctx)
		switch {
		case err != nil:
			return err
		case write != nil:
			return writeFile(cmp.Or(output, "-"), func(w io.Writer) error { return write(asGraph(t), w) })
		case tree:
			return a.show(t, func(out *table) { printTree(out, t, "", "") })
		}
		return a.show(t, func(out *table) { printTopology(out, t) })
	})
	return cmd
}

func asGraph(t node.Topology) *topofile.Topology {
	index := map[string]int{}
	for i, name := range t.Nodes {
		index[name] = i
	}
	edges := make([][2]int, len(t.Edges))
	for i, edge := range t.Edges {
		edges[i] = [2]int{index[edge[0]], index[edge[1]]}
	}
	return &topofile.Topology{Nodes: t.Nodes, Links: graph.FromEdges(len(t.Nodes), edges)}
}

func printTopology(out *table, t node.Topology) {
	overlay := asGraph(t)
	links := overlay.Links
	byDegree := func(a, b []int) int { return len(a) - len(b) }
	out.line("%s, %s, degrees %d to %d, connectivity %d, λ2 %.2f, diameter %d", plural(len(t.Nodes), "member"), plural(len(t.Edges), "link"),
		len(slices.MinFunc(links, byDegree)), len(slices.MaxFunc(links, byDegree)), t.Connectivity, t.Lambda2, t.Diameter)
	if len(t.Ring) > 1 {
		ring := asGraph(node.Topology{Nodes: t.Ring, Edges: t.RingEdges})
		out.line("Ring of %s, connectivity %d, in the order %s", plural(len(t.RingEdges), "link"), graph.Connectivity(ring.Links), list(t.Ring))
	}
	if len(t.Groups) > 0 {
		out.row()
		out.row("GROUP", "MEMBERS")
		for _, bits := range slices.Sorted(maps.Keys(t.Groups)) {
			out.row(groupName(bits), list(t.Groups[bits]))
		}
	}
	out.row()
	out.row("MEMBER", "NEIGHBORS")
	for i, name := range t.Nodes {
		out.row(name, list(idsOf(overlay, links[i])))
	}
}

// printTree draws the children of parent, or the roots if that is empty.
func printTree(out *table, t node.Topology, parent, indent string) {
	children := slices.DeleteFunc(slices.Clone(t.Nodes), func(name string) bool { return t.Parents[name] != parent })
	for i, name := range children {
		branch, below := "├─ ", "│  "
		if parent == "" {
			branch, below = "", ""
		} else if i == len(children)-1 {
			branch, below = "└─ ", "   "
		}
		out.row(indent + branch + name)
		printTree(out, t, name, indent+below)
	}
}
