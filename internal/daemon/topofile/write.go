package topofile

import (
	"bufio"
	"fmt"
	"html"
	"io"
	"regexp"
	"strings"

	"github.com/peerd/peerd/internal/core/graph"
)

var plainID = regexp.MustCompile(`^[\pL\pN][\pL\pN_.]*$`)

// WriteEdgeList writes one link a line. Comments list the nodes first, so Read
// returns them in the same order, with those that have no link.
func (t *Topology) WriteEdgeList(w io.Writer) error {
	quote := func(id string) string { return `"` + strings.ReplaceAll(id, `"`, `""`) + `"` }
	cell := func(id string) string {
		if plainID.MatchString(id) && !garbled.MatchString(id) {
			return id
		}
		return quote(id)
	}
	return t.write(w, syntax{
		node: func(id string) string { return "#node " + quote(id) },
		edge: func(from, to string) string { return cell(from) + " " + cell(to) },
	})
}

// WriteDOT writes the graph for Graphviz.
func (t *Topology) WriteDOT(w io.Writer) error {
	escape := strings.NewReplacer(`\`, `\\`, `"`, `\"`).Replace
	return t.write(w, syntax{
		head: "graph peerd {\n",
		node: func(id string) string { return `  "` + escape(id) + `";` },
		edge: func(from, to string) string { return `  "` + escape(from) + `" -- "` + escape(to) + `";` },
		tail: "}\n",
	})
}

// WriteGraphML writes the graph for Gephi, yEd or NetworkX.
func (t *Topology) WriteGraphML(w io.Writer) error {
	return t.write(w, syntax{
		head: `<?xml version="1.0" encoding="UTF-8"?>
<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
  <graph id="peerd" edgedefault="undirected">
`,
		node: func(id string) string { return `    <node id="` + html.EscapeString(id) + `"/>` },
		edge: func(from, to string) string {
			return `    <edge source="` + html.EscapeString(from) + `" target="` + html.EscapeString(to) + `"/>`
		},
		tail: "  </graph>\n</graphml>\n",
	})
}

// syntax is a format with a line for each node, then one for each edge.
type syntax struct {
	head, tail string
	node       func(id string) string
	edge       func(from, to string) string
}

func (t *Topology) write(w io.Writer, s syntax) error {
	if err := t.checkIDs(); err != nil {
		return err
	}
	out := bufio.NewWriter(w)
	fmt.Fprint(out, s.head)
	for _, id := range t.Nodes {
		fmt.Fprintln(out, s.node(id))
	}
	for _, e := range graph.Edges(t.Links) {
		fmt.Fprintln(out, s.edge(t.Nodes[e[0]], t.Nodes[e[1]]))
	}
	fmt.Fprint(out, s.tail)
	return out.Flush()
}

// checkIDs refuses what Read would refuse or merge.
func (t *Topology) checkIDs() error {
	seen := map[string]bool{}
	for _, id := range t.Nodes {
		if err := checkID(id); err != nil {
			return err
		}
		if seen[keyOf(id)] {
			return fmt.Errorf("two nodes have the id %q", id)
		}
		seen[keyOf(id)] = true
	}
	return nil
}
