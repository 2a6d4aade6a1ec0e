package topofile

import "strings"

func isDOT(source string) bool {
	s := newScanner(source, true)
	return dotHeading(s) && s.is("{")
}

// dotHeading moves past "strict graph name", if that comes next.
func dotHeading(s *scanner) bool {
	s.accept("strict")
	found := s.accept("graph", "digraph")
	if found && s.isValue() {
		s.next()
	}
	return found
}

// readDOT reads the Graphviz language. Gonum's parser would do, but it bounds no
// nesting and its tree keeps no lines.
func readDOT(source string, b *builder) error {
	d := dotReader{scanner: newScanner(source, true), b: b, subgraphs: map[string][]int{}}
	dotHeading(d.scanner)
	d.block(1)
	d.accept(";")
	if extra := d.token; dotHeading(d.scanner) {
		d.check(secondGraph(extra.line))
	} else if extra.kind != end {
		d.check(errorAt(extra.line, "found %v after the graph's closing brace", extra))
	}
	return d.err
}

type dotReader struct {
	*scanner
	b *builder
	// subgraphs holds the nodes of each named subgraph so far.
	subgraphs map[string][]int
	mentions  int
}

// block reads statements in braces, and returns the nodes that they mention.
func (d *dotReader) block(depth int) (nodes []int) {
	opened := d.line
	d.check(checkNesting(opened, depth))
	d.accept("{")
	for d.inside(opened, "}") {
		if d.accept(";") {
			continue
		}
		if !d.accept("graph", "node", "edge") {
			nodes = append(nodes, d.chain(depth)...)
		} else if !d.is("[") {
			d.check(errorAt(d.line, `"graph", "node" and "edge" are keywords: quote them to name a node`))
		}
		d.skipAttributes()
	}
	return nodes
}

// chain reads "a -- b -- {c d}", or a single operand.
func (d *dotReader) chain(depth int) []int {
	all := d.operand(depth)
	for left := all; d.accept("--", "->"); {
		line, right := d.line, d.operand(depth)
		for i := 0; i < len(left)*len(right) && d.err == nil; i++ {
			d.check(d.b.link(line, left[i/len(right)], right[i%len(right)]))
		}
		all, left = append(all, right...), right
	}
	return all
}

// operand reads a subgraph, a list of nodes, or a setting such as rankdir=LR.
func (d *dotReader) operand(depth int) (nodes []int) {
	if d.is("subgraph") || d.is("{") {
		return d.subgraph(depth)
	}
	for more := true; more; more = d.accept(",") {
		line, id := d.line, d.id("a node")
		if d.accept("=") {
			d.id("a value")
			return nodes
		}
		for d.accept(":") {
			d.id("a port")
		}
		node, err := d.b.node(line, id)
		d.check(err)
		d.mention(1)
		nodes = append(nodes, node)
	}
	return nodes
}

func (d *dotReader) subgraph(depth int) []int {
	name := ""
	if d.accept("subgraph") && d.isValue() {
		name = d.id("a name")
	}
	var nodes []int
	if name != "" {
		nodes = append(nodes, d.subgraphs[name]...)
		d.mention(len(nodes))
	}
	if d.is("{") {
		nodes = append(nodes, d.block(depth+1)...)
	}
	d.subgraphs[name] = nodes
	return nodes
}

// mention bounds the work, which naming a subgraph again could otherwise square.
func (d *dotReader) mention(count int) {
	const limit = 2*maxEdges + maxNodes
	if d.mentions += count; d.mentions > limit {
		d.check(errorAt(d.line, "nodes are mentioned more than the limit of %d times", limit))
	}
}

func (d *dotReader) id(what string) string {
	if d.is("-") {
		d.check(errorAt(d.line, "a single hyphen: write an edge as -- or ->"))
	}
	parts := []string{d.value(what)}
	for d.accept("+") {
		parts = append(parts, d.value("a string after +"))
	}
	return strings.Join(parts, "")
}

func (d *dotReader) skipAttributes() {
	for opened := d.line; d.accept("["); opened = d.line {
		for d.inside(opened, "]") {
			if !d.accept("=", ",", ";") {
				d.id("an attribute or ]")
			}
		}
	}
}
