package topofile

import (
	"bytes"
	"encoding/xml"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
	"gonum.org/v1/gonum/graph/formats/dot"

	"github.com/peerd/peerd/internal/core/graph"
)

// describe lists the links, then the nodes that have none.
func describe(t *Topology) string {
	var parts []string
	for _, e := range graph.Edges(t.Links) {
		parts = append(parts, t.Nodes[e[0]]+"~"+t.Nodes[e[1]])
	}
	for v, id := range t.Nodes {
		if len(t.Links[v]) == 0 {
			parts = append(parts, id)
		}
	}
	return strings.Join(parts, " ")
}

// readable maps a graph to files that hold it.
var readable = map[string][]string{
	"0~1 1~2": {
		"0 1\n1 2", "0\t1\n1\t2\n", "0,1\n1,2\n", "0; 1\n1; 2\n", "  0   1\n\t1\t2 \n\t2 1", "0,1\n1 2\n",
		"# links\n\n0 1 # spare\n% note\n// note\n1 2\n",
		"0 1\n1 0\n1 1\n1 2\n0 1\n",
		"0 1 2.5\n1 2 1e3\n", "0;1;2,5\n1;2;3,5\n", "0 1 2,5\n1 2 3,5\n", "0 1 10ms\n1 2\n",
		"0 1 {}\n1 2 {'weight': 3, 'x': 1}\n",
		"source,target\n0,1\n1,2\n", "von nach\n0 1\n1 2\n", "node1,node2,cost,delay\n0,1,5,5\n1,2,5,5\n",
		"Lab network\n0 1\n1 2\n", "A ring of 2 links, or so\n\n0 1\n1 2\n",
		"Lab network,,\n,,\nFrom,To,Weight\n0,1,7\n1,2,\n,,\n",
		"sep=;\n\"Source\";\"Target\"\n\"0\";\"1\"\n\"1\";\"2\"\n",
		"id,Target ID,Source ID,kind\n7,1,0,fibre\n8,2,1,radio\n", ",source,target\n0,0,1\n1,1,2\n",
		",0,1\n,1,2\n", "src dst\n0 1\nsrc dst\n1 2\n", "0 -- 1;\n1 -- 2;\n", "0->1\n1->2\n",
		"| from | to |\n|---|---|\n| 0 | 1 |\n| 1 | 2 |\n", "0,1,fibre\n1,2,radio\n",
		"Creator \"x [y]\"\ngraph [ stats [ nodes 3 ] edge [ id 9 source 0 target 1 ] # note\n" +
			"node [ id 0 label \"a\\\" ] node [ label \"a\" id 1 graphics [ id 5 ] ] node [ id 2 ] edge [ target 2 source 1 ] ]",
		"/* c */ strict Graph g { rankdir=LR; node [shape=box] 0--1:n -- 2 [label=<<b>]</b>>, w=-1.5] // x\n}",
		"digraph { 0; subgraph s { 1 } subgraph s {} -> { 0 2 } }", "graph { 0, 1; \"1\" -- 0, 2 }",
		`<graphml><key id="d"/><graph><node id="0"><data><node id="x"/></data><graph><node id="1"/></graph></node>
		 <edge source="0" target="1"/><edge source="2" target="1"/><node id="2"/></graph></graphml>`,
	},
	"New York~Zürich Zürich~São Paulo": {
		"New York,Zürich\nZürich,São Paulo\n", "New York\tZürich\t3\nZu\u0308rich \t São Paulo\t4\n",
		"\"New York\" Zürich\nZürich \"São Paulo\"\n", "My network\nNew York;Zürich\nZürich;São Paulo\n",
		"New York - Zürich\nZürich - São Paulo\n", "City A,City B,km\nNew York,Zürich,1\nZürich,São Paulo,2\n",
		`graph { "New " + "York" -- Zürich -- "São Paulo" }`,
		`graph [ node [ id "New York" ] node [ id "Z&uuml;rich" ] node [ id "São Paulo" ]
		 edge [ source "New York" target "Zürich" ] edge [ source "São Paulo" target "Zürich" ] ]`,
	},
	"0~1 0~2 0~3 1~2 2~3":     {"4 5\n0 1\n0 2\n0 3\n1 2\n2 3\n"},
	"OSLO~Oslo":               {"#node \"OSLO\"\nsource,target\nOslo,OSLO\n"},
	"a~New York New York~A":   {"a,New York\nNew\u00a0York,A\n"},
	"node1~node2 node2~node3": {"node1 node2\nnode2 node3\n"},
	"source~target target~x":  {"source target\ntarget x\n"},
	"0~1":                     {"My network\n0 1\n", "\"\",\"\"\n0,1\n"},
	"a~b c~d d~e":             {"a b\nc d\nd e\n"},
	"graph~a a~Rack #2":       {"graph,a\na,Rack #2\n"},
	"Paris, TX~b b~c":         {"\"Paris, TX\",b\nb,c\n", "Paris, TX;b\nb;c\n"},
	"a~b c":                   {"#node \"a\"\n#node \"b\"\n#node \"c\"\na b\n", "graph { a -- b; c }", "a b\nc c\n"},
}

func TestFilesReadTheSameHoweverTheyAreSaved(t *testing.T) {
	for want, files := range readable {
		for _, file := range files {
			windows := strings.ReplaceAll(file, "\n", "\r\n")
			wide, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(windows)
			for _, saved := range []string{file, "\ufeff" + windows, wide, wide[2:]} {
				if got, err := Read(strings.NewReader(saved)); err != nil {
					t.Errorf("%q: %v", saved, err)
				} else if describe(got) != want {
					t.Errorf("%q: got %s, want %s", saved, describe(got), want)
				}
			}
		}
	}
}

func TestGraphMLMayDeclareACodePage(t *testing.T) {
	file := "<?xml version='1.0' encoding='ISO-8859-1'?><graphml><graph><node id='Z\xfcrich'/></graph></graphml>"
	got, err := Read(strings.NewReader(file))
	if err != nil {
		t.Fatal(err)
	}
	if _, ok := got.Index("Zu\u0308rich"); !ok {
		t.Errorf("got %q", got.Nodes)
	}
}

// unreadable maps a file to the start of its error.
var unreadable = map[string]string{
	"":                                   "the file holds no nodes",
	"source,target\n":                    "the file holds no nodes",
	"PK\x03\x04":                         "this is a workbook",
	`{"nodes": []}`:                      "line 1: JSON",
	"a b\nb Z\xfcrich\n":                 "line 2: byte 0xFC",
	"0 1\n\n2\n1 2\n":                    "line 3: a link needs two ids",
	"0,1\n#N/A,2\n":                      `line 2: "#N/A" looks like`,
	"0,1\n1.0,2\n":                       `line 2: "1.0" could be the node "1"`,
	"Ulm Oslo\nOSLO Ulm\n":               `line 2: "OSLO" could be the node "Oslo"`,
	"km,a,b\n5,0,1\n6,1,2\n":             "line 1: which columns",
	"0,1\n,2\n":                          "line 2: a link needs two ids",
	"0 1\n1 \"2\n":                       "line 2: a quote is not closed",
	"0 1\n1 a\x1b[0m\n":                  "line 2: the id",
	"0 1 2 3\n1 2\n":                     "line 1: 4 columns",
	"0\t1 5\n1\t2 5\n0\t2 5\n":           `line 1: "1 5" could be one id or two`,
	"New York Boston\nBoston Denver\n":   `line 1: found "Boston"`,
	"San Jose,Reno\nReno,Ely\nNew York":  "line 3: this line is split",
	"a,b\nParis, TX,b\n":                 `line 2: found "b"`,
	"My network\nBonn Ulm\nUlm Kiel\n":   `line 1: "My network" could be`,
	"Topology 1\n0 1\n1 2\n":             `line 1: "Topology 1" could be`,
	"3 2\n1 2\n2 3\n":                    `line 1: "3 2" could be`,
	"graph [\nnode [ id 0 ]\n":           "line 1: the bracket",
	"graph [\nnode [ label \"a\" ] ]":    "line 2: a node's id is missing",
	"graph [ node [id 0]\nnode [id 0] ]": "line 2: a second node",
	"graph [ node [id 0\nnode [id 1] ]":  "line 2: this node is not directly",
	"graph [\nedge [source 0 target 1]]": `line 2: an edge ends at "0"`,
	"graph [ ]\ngraph [ ]":               "line 2: a second graph",
	"graph {\na -- ;\n}":                 "line 2: expected a node",
	"graph {\na - b\n}":                  "line 2: a single hyphen",
	"graph {\na [x=1\nb -- c\n}":         "line 3: expected an attribute",
	"graph { a }\ndigraph { b }":         "line 2: a second graph",
	"graph {\n\"a }":                     "line 2: the quote",
	"<graphml>\n<graph>\n<node id='a'>":  "line 3: broken XML",
	"<?xml version='1.0'?>\n<gexf/>":     "line 2: this XML is not GraphML",
	"<graphml><graph>\n<hyperedge/>":     "line 2: a hyperedge",
	"<graphml><graph>\n<edge source=''>": "line 2: an edge needs both",
}

func TestErrorsNameTheLineAndTheCause(t *testing.T) {
	for file, want := range unreadable {
		if got, err := Read(strings.NewReader(file)); err == nil {
			t.Errorf("%q: got %s, want %q", file, describe(got), want)
		} else if !strings.HasPrefix(err.Error(), want) {
			t.Errorf("%q: got %q, want %q", file, err, want)
		}
	}
}

func TestLimitsAreNamed(t *testing.T) {
	numbers := func(n int) string {
		return strings.Trim(fmt.Sprint(graph.Reverse(slices.Repeat([][]int{{0}}, n))[0]), "[]")
	}
	for name, file := range map[string]string{
		"bytes":           strings.Repeat("\n", maxFileBytes+1),
		"nodes":           "graph { " + numbers(maxNodes+1) + " }",
		"edges":           "graph { {" + numbers(1001) + "} -- {" + numbers(1000) + "} }",
		"mentions":        "graph { subgraph s {a} " + strings.Repeat("subgraph s { subgraph s }", 100) + " }",
		"id":              "a " + strings.Repeat("b", maxNameBytes+1),
		"columns":         numbers(maxColumns + 1),
		"DOT nesting":     "graph " + strings.Repeat("{", maxNesting+1),
		"GML nesting":     strings.Repeat("graph [", maxNesting+1),
		"GraphML nesting": "<graphml>" + strings.Repeat("<a>", maxNesting),
	} {
		if _, err := Read(strings.NewReader(file)); err == nil || !strings.Contains(err.Error(), "the limit of") {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func checkRoundTrips(t *testing.T, want *Topology) {
	t.Helper()
	for _, write := range []func(io.Writer) error{want.WriteEdgeList, want.WriteDOT, want.WriteGraphML} {
		var file bytes.Buffer
		if err := write(&file); err != nil {
			t.Fatal(err)
		}
		got, err := Read(bytes.NewReader(file.Bytes()))
		if err != nil || !slices.Equal(got.Nodes, want.Nodes) || !slices.EqualFunc(got.Links, want.Links, slices.Equal) {
			t.Fatalf("%s\nread back as %+v, %v", &file, got, err)
		}
	}
}

var awkward = []string{
	"graph", "[", "{", "source", "target", `say "hi"`, "# x", "a, b;c|d", " padded ", `C:\`, "<script>&amp;", "1 2", "{}", "x -> y", "é", `"`, `""`,
}

func TestWrittenFilesReadBackExactly(t *testing.T) {
	checkRoundTrips(t, &Topology{Nodes: append([]string{"alone"}, awkward...), Links: graph.FromEdges(len(awkward)+1, [][2]int{{5, 9}})})
	all := &Topology{Nodes: awkward, Links: graph.Complete(len(awkward))}
	checkRoundTrips(t, all)

	var file bytes.Buffer
	if err := all.WriteDOT(&file); err != nil {
		t.Fatal(err)
	}
	if _, err := dot.Parse(&file); err != nil {
		t.Errorf("another parser refuses the DOT: %v", err)
	}
	if err := (&Topology{Nodes: []string{"a\nb"}, Links: [][]int{nil}}).WriteEdgeList(io.Discard); err == nil {
		t.Error("wrote an id that cannot be read")
	}
}

func TestSVGShowsEveryIDAtAPlaceOfItsOwn(t *testing.T) {
	for n := range len(awkward) {
		var file bytes.Buffer
		if err := (&Topology{Nodes: awkward[:n], Links: graph.Complete(n)}).WriteSVG(&file); err != nil {
			t.Fatal(err)
		}
		var svg struct {
			Nodes []struct {
				Place string `xml:"transform,attr"`
				ID    string `xml:"text"`
			} `xml:"g>g"`
		}
		if err := xml.Unmarshal(file.Bytes(), &svg); err != nil || len(svg.Nodes) != n || strings.Contains(file.String(), "NaN") {
			t.Fatalf("%v:\n%s", err, &file)
		}
		for v, node := range svg.Nodes {
			if node.ID != awkward[v] || strings.Count(file.String(), node.Place) != 1 {
				t.Errorf("%q is drawn as %+v", awkward[v], node)
			}
		}
	}
}

// PEERD_TOPOLOGIES names a folder whose README.md has a table of files with
// their nodes, edges and connectivity.
func TestPublishedTopologies(t *testing.T) {
	folder := os.Getenv("PEERD_TOPOLOGIES")
	if folder == "" {
		t.Skip("PEERD_TOPOLOGIES is not set")
	}
	readme, err := os.ReadFile(filepath.Join(folder, "README.md"))
	rows := regexp.MustCompile(`(?m)^\| (.+?) \| (\d+ \| \d+ \| \d+) \|`).FindAllStringSubmatch(string(readme), -1)
	if len(rows) == 0 {
		t.Fatalf("no table of files: %v", err)
	}
	for _, row := range rows {
		for name := range strings.SplitSeq(row[1], ", ") {
			topology, err := ReadFile(filepath.Join(folder, name))
			if err != nil {
				t.Fatal(err)
			}
			links := topology.Links
			if got := fmt.Sprintf("%d | %d | %d", len(links), len(graph.Edges(links)), graph.Connectivity(links)); got != row[2] {
				t.Errorf("%s: got %s, want %s", name, got, row[2])
			}
			checkRoundTrips(t, topology)
		}
	}
}

func FuzzRead(f *testing.F) {
	for _, files := range readable {
		for _, file := range files {
			f.Add([]byte(file))
		}
	}
	for file := range unreadable {
		f.Add([]byte(file))
	}
	f.Fuzz(func(t *testing.T, file []byte) {
		if topology, err := Read(bytes.NewReader(file)); err == nil {
			checkRoundTrips(t, topology)
		}
	})
}

func FuzzWrite(f *testing.F) {
	for i := range awkward[1:] {
		f.Add(awkward[i], awkward[i+1])
	}
	f.Fuzz(func(t *testing.T, a, b string) {
		if topology := (&Topology{Nodes: []string{a, b}, Links: graph.Complete(2)}); topology.checkIDs() == nil {
			checkRoundTrips(t, topology)
		}
	})
}
