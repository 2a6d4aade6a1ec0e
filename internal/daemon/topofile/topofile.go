// Package topofile reads and writes the graph files that people bring to a
// testbed: edge lists, CSV, GML, GraphML and DOT.
//
// The format is recognised by content. The result is always a simple undirected
// graph whose nodes are the file's ids: directions, weights, labels, self loops
// and repeated edges are dropped. What is broken or could mean two things is an
// error that names the line.
package topofile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"
	"golang.org/x/text/width"

	"github.com/peerd/peerd/internal/core/graph"
	"github.com/peerd/peerd/internal/core/text"
)

// Limits on a file. Repeated edges count toward maxEdges.
const (
	maxFileBytes = 32 << 20
	maxNodes     = 100_000
	maxEdges     = 1_000_000
	maxNameBytes = 256
	maxNesting   = 64
	maxColumns   = 64
)

// Topology is a graph with named nodes.
type Topology struct {
	// Nodes holds the ids, in order of first appearance.
	Nodes []string
	// Links[i] lists in order the indices of the neighbors of Nodes[i].
	Links [][]int
	// Notes says which lines were taken for a title or a header, for the user.
	Notes []string
}

// Index finds a node by its id, however the accents in it are encoded.
func (t *Topology) Index(id string) (int, bool) {
	key := keyOf(id)
	i := slices.IndexFunc(t.Nodes, func(node string) bool { return keyOf(node) == key })
	return i, i >= 0
}

// ReadFile reads the topology in a file. Its errors name the file.
func ReadFile(path string) (*Topology, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()
	topology, err := Read(file)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return topology, nil
}

// Read reads a topology with at least one node.
func Read(r io.Reader) (*Topology, error) {
	data, err := io.ReadAll(io.LimitReader(r, maxFileBytes+1))
	if err != nil {
		return nil, err
	}
	if len(data) > maxFileBytes {
		return nil, fmt.Errorf("the file is larger than the limit of %d MiB", maxFileBytes>>20)
	}
	if bytes.HasPrefix(data, []byte("PK\x03\x04")) || bytes.HasPrefix(data, []byte("\x1f\x8b")) {
		return nil, errors.New("this is a workbook or an archive: save it as CSV, or unpack it")
	}
	source, err := text.Decode(followDeclaration(data))
	if err != nil {
		return nil, err
	}
	b := &builder{index: map[string]int{}}
	if err := recognise(source)(source, b); err != nil {
		return nil, err
	}
	if len(b.nodes) == 0 {
		return nil, errors.New("the file holds no nodes: list one link a line, such as `a b`")
	}
	return &Topology{Nodes: b.nodes, Links: graph.FromEdges(len(b.nodes), b.edges), Notes: b.notes}, nil
}

var (
	xmlStart     = regexp.MustCompile(`^\s*<([?!]|[\w:]+\s+[\w:]+\s*=|[\w:]+>\s*<)`)
	foreignStart = regexp.MustCompile(`(?i)^\s*([{\[]\s*["{\[]|\*(vertices|network)\b|%%MatrixMarket)`)
)

func recognise(source string) func(string, *builder) error {
	switch {
	case xmlStart.MatchString(source):
		return readGraphML
	case isDOT(source):
		return readDOT
	case isGML(source):
		return readGML
	case foreignStart.MatchString(source):
		return func(string, *builder) error {
			return errorAt(1, "JSON, Pajek and Matrix Market are not read: convert it to an edge list, GML, GraphML or DOT")
		}
	}
	return readEdgeList
}

func errorAt(line int, format string, args ...any) error {
	return fmt.Errorf("line %d: %s", line, fmt.Sprintf(format, args...))
}

// keyOf is the same for ids that look the same.
func keyOf(id string) string {
	if !strings.ContainsFunc(id, func(r rune) bool { return r <= ' ' || r >= utf8.RuneSelf }) {
		return id
	}
	return norm.NFC.String(width.Fold.String(strings.Join(strings.FieldsFunc(id, isBlank), " ")))
}

func trim(s string) string { return strings.TrimFunc(s, isBlank) }

// isBlank includes the invisible characters that come with pasted text.
func isBlank(r rune) bool {
	return unicode.IsSpace(r) || r == '\ufeff' || r == '\u200b' || r == '\u200e' || r == '\u200f' || r == '\x1a'
}

func checkID(id string) error {
	switch {
	case trim(id) == "":
		return errors.New("a node's id is missing")
	case len(id) > maxNameBytes:
		return fmt.Errorf("the id %.20q… is longer than the limit of %d bytes", id, maxNameBytes)
	case !utf8.ValidString(id) || strings.ContainsFunc(id, unicode.IsControl) || strings.ContainsAny(id, "\ufffe\uffff"):
		return fmt.Errorf("the id %q holds a control character", id)
	}
	return nil
}

// builder collects what a reader finds, within the limits.
type builder struct {
	nodes []string
	index map[string]int
	edges [][2]int
	notes []string
	// deferred holds edges whose nodes must be declared, perhaps further down.
	deferred []deferredEdge
}

type deferredEdge struct {
	line int
	ends [2]string
}

// node returns the index of a node, which it adds if it is new.
func (b *builder) node(line int, id string) (int, error) {
	key := keyOf(id)
	if i, ok := b.index[key]; ok {
		return i, nil
	}
	if err := checkID(id); err != nil {
		return 0, errorAt(line, "%v", err)
	}
	if len(b.nodes) == maxNodes {
		return 0, errorAt(line, "more nodes than the limit of %d", maxNodes)
	}
	b.index[key], b.nodes = len(b.nodes), append(b.nodes, strings.Clone(id))
	return len(b.nodes) - 1, nil
}

func (b *builder) has(id string) bool {
	_, ok := b.index[keyOf(id)]
	return ok
}

// declare adds a node that must be new.
func (b *builder) declare(line int, id string) error {
	if b.has(id) {
		return errorAt(line, "a second node has the id %q", id)
	}
	_, err := b.node(line, id)
	return err
}

func (b *builder) link(line, u, v int) error {
	b.edges = append(b.edges, [2]int{u, v})
	return checkEdgeCount(line, len(b.edges))
}

func (b *builder) deferEdge(line int, source, target string) error {
	if source == "" || target == "" {
		return errorAt(line, "an edge needs both a source and a target")
	}
	b.deferred = append(b.deferred, deferredEdge{line, [2]string{source, target}})
	return checkEdgeCount(line, len(b.deferred))
}

// addDeferred adds the deferred edges, once all nodes are declared.
func (b *builder) addDeferred() error {
	for _, p := range b.deferred {
		var edge [2]int
		for i, id := range p.ends {
			var ok bool
			if edge[i], ok = b.index[keyOf(id)]; !ok {
				return errorAt(p.line, "an edge ends at %.40q, but no node has that id", id)
			}
		}
		b.edges = append(b.edges, edge)
	}
	return nil
}

func checkEdgeCount(line, count int) error {
	if count > maxEdges {
		return errorAt(line, "more edges than the limit of %d", maxEdges)
	}
	return nil
}

func checkNesting(line, depth int) error {
	if depth > maxNesting {
		return errorAt(line, "nested deeper than the limit of %d", maxNesting)
	}
	return nil
}

func secondGraph(line int) error {
	return errorAt(line, "a second graph begins: put each in a file of its own")
}
