package topofile

import (
	"html"
	"strings"
)

// isGML looks for "graph [" after any keys such as Creator and Version.
func isGML(source string) bool {
	s := newScanner(source, false)
	for i := 0; i < maxColumns && s.kind == word; i++ {
		isGraph := s.is("graph")
		if s.next(); s.is("[") {
			return isGraph
		}
		s.next()
	}
	return false
}

// readGML reads keys and values, where a value may be a bracketed list of more.
func readGML(source string, b *builder) error {
	g := gmlReader{scanner: newScanner(source, false), b: b}
	for g.kind != end {
		g.pair("", 0)
	}
	if g.err != nil {
		return g.err
	}
	return b.addDeferred()
}

type gmlReader struct {
	*scanner
	b        *builder
	hasGraph bool
}

// pair reads one key and its value within the list named parent. The value of a
// list is empty.
func (g *gmlReader) pair(parent string, depth int) (key, value string) {
	line := g.line
	if g.kind != word {
		g.check(errorAt(line, "expected a key, found %v", g.token))
	}
	key = strings.ToLower(g.value("a key"))
	if !g.accept("[") {
		return key, html.UnescapeString(g.value("a value for " + key))
	}
	g.check(checkNesting(line, depth+1))
	if key == "graph" && depth == 0 {
		if g.hasGraph {
			g.check(secondGraph(line))
		}
		g.hasGraph = true
	}
	fields := g.list(key, line, depth+1)
	switch inGraph := parent == "graph" && depth == 1; {
	case key == "node" && inGraph:
		g.check(g.b.declare(line, fields["id"]))
	case key == "edge" && inGraph:
		g.check(g.b.deferEdge(line, fields["source"], fields["target"]))
	case (key == "node" || key == "edge") && (depth == 0 || parent == "node" || parent == "edge"):
		g.check(errorAt(line, "this %s is not directly in the graph: check the brackets above it", key))
	}
	return key, ""
}

// list reads up to the closing bracket, and returns the fields that name nodes.
func (g *gmlReader) list(name string, opened, depth int) map[string]string {
	fields := map[string]string{}
	for g.inside(opened, "]") {
		line := g.line
		key, value := g.pair(name, depth)
		if name == "node" && key == "id" || name == "edge" && (key == "source" || key == "target") {
			if _, repeated := fields[key]; repeated {
				g.check(errorAt(line, "this %s has a second %s", name, key))
			}
			fields[key] = value
		}
	}
	return fields
}
