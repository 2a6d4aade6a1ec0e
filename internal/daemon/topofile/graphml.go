package topofile

import (
	"encoding/xml"
	"errors"
	"io"
	"regexp"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding/ianaindex"
)

var declaration = regexp.MustCompile(`^\s*<\?xml[^>]*\bencoding\s*=\s*["']([\w.:-]+)["']`)

// followDeclaration converts XML from the code page that it declares. Bytes that
// are valid UTF-8 stay: editors convert a file and leave its declaration.
func followDeclaration(data []byte) []byte {
	match := declaration.FindSubmatch(data)
	if match == nil || utf8.Valid(data) || strings.HasPrefix(strings.ToLower(string(match[1])), "utf") {
		return data
	}
	if encoding, _ := ianaindex.IANA.Encoding(string(match[1])); encoding != nil {
		if converted, err := encoding.NewDecoder().Bytes(data); err == nil {
			return converted
		}
	}
	return data
}

// readGraphML reads nodes and edges, also those of nested graphs. It never
// expands a DTD's entities.
func readGraphML(source string, b *builder) error {
	decoder := xml.NewDecoder(strings.NewReader(source))
	decoder.Entity = xml.HTMLEntity
	decoder.CharsetReader = func(_ string, decoded io.Reader) (io.Reader, error) { return decoded, nil }
	g := graphMLReader{b: b}
	for {
		line, _ := decoder.InputPos()
		token, err := decoder.Token()
		if errors.Is(err, io.EOF) {
			return b.addDeferred()
		} else if syntax, ok := errors.AsType[*xml.SyntaxError](err); ok {
			return errorAt(syntax.Line, "broken XML: %s", syntax.Msg)
		} else if err != nil {
			return errorAt(line, "%v", err)
		}
		switch element := token.(type) {
		case xml.StartElement:
			if err := g.start(line, element); err != nil {
				return err
			}
		case xml.EndElement:
			g.open = g.open[:len(g.open)-1]
		}
	}
}

type graphMLReader struct {
	b *builder
	// open holds the names of the enclosing elements, with "data" for any that is
	// within an application's own data.
	open     []string
	hasGraph bool
}

func (g *graphMLReader) start(line int, element xml.StartElement) error {
	name, parent := element.Name.Local, ""
	if len(g.open) > 0 {
		parent = g.open[len(g.open)-1]
	}
	if parent == "data" {
		name = "data"
	}
	g.open = append(g.open, name)
	if err := checkNesting(line, len(g.open)); err != nil {
		return err
	}
	switch {
	case parent == "" && name != "graphml":
		return errorAt(line, "this XML is not GraphML: it begins with <%.40s>", name)
	case name == "graph" && parent == "graphml":
		if g.hasGraph {
			return secondGraph(line)
		}
		g.hasGraph = true
	case name == "hyperedge":
		return errorAt(line, "a hyperedge is not a link between two nodes: replace it with edges")
	case (name == "node" || name == "edge") && parent != "graph":
		return errorAt(line, "this <%s> is not directly in a <graph>", name)
	case name == "node":
		return g.b.declare(line, attribute(element, "id"))
	case name == "edge":
		return g.b.deferEdge(line, attribute(element, "source"), attribute(element, "target"))
	}
	return nil
}

func attribute(element xml.StartElement, name string) string {
	for _, attr := range element.Attr {
		if attr.Name == (xml.Name{Local: name}) {
			return attr.Value
		}
	}
	return ""
}
