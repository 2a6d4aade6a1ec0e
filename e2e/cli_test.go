package e2e

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestWrongUsageExitsWithTwo(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "cluster")
	for args, word := range map[string]string{
		"stats":                                  `"status"`,
		"status --verbose":                       "--verbose",
		"broadcast":                              "--file",
		"broadcast two words":                    "quotes",
		"broadcast --guarantee best x":           "reliable",
		"broadcast --timeout 0s x":               "--timeout",
		"broadcast --file /no/such/file":         "/no/such/file",
		"routes":                                 "topology",
		"sim routing --seed x":                   "--seed",
		"cluster":                                "name a command",
		"cluster up --nodes 0":                   "--nodes",
		"cluster up --nodes 2 --replicas 3":      "--replicas",
		"cluster up --overlay ring":              "debruijn",
		"cluster up --faults -1":                 "faults",
		"cluster up --set storage.snyc=false":    `"storage.sync"`,
		"cluster up --misbehave node1=sulk":      "equivocate",
		"cluster up --misbehave node99=drop":     "node99",
		"cluster up --topology /no/such/file":    "/no/such/file",
		"agree --algorithm vote --instance x 42": "floodset",
	} {
		t.Run(args, func(t *testing.T) { peerctl(t, append(strings.Fields(args), "--dir", dir)...).fails(t, 2, word) })
	}
	if _, err := os.Stat(dir); err == nil {
		t.Error("a refused cluster left files behind")
	}
}

func TestAClusterComesBackWithItsData(t *testing.T) {
	c := up(t, "--nodes", "4")
	peerctl(t, "--dir", c.Dir(), "--node", "node2", "broadcast", "--guarantee", "ordered", "--wait", "before").ok(t)
	if names := peerctl(t, "__complete", "--dir", c.Dir(), "--node", "node2", "revoke", "").ok(t); !strings.Contains(names, "node3\n") {
		t.Errorf("completion offers %q", names)
	}
	if c.manage("down"); len(c.Running()) > 0 {
		t.Fatalf("still running: %v", c.Running())
	}
	peerctl(t, "cluster", "up", "--dir", c.Dir(), "--nodes", "5").fails(t, 2, "--nodes")
	c.manage("up", "--nodes", "4")
	c.ctl("node3", "broadcast", "--guarantee", "ordered", "after").ok(t)
	c.awaitTexts(c.Names, "before", "after")

	for _, format := range []string{"dot", "graphml", "edges"} {
		exported := writeFile(t, []byte(c.ctl("node1", "topology", "--format", format).ok(t)))
		if out := peerctl(t, "routes", "--topology", exported, "--source", "node0").ok(t); !strings.HasPrefix(out, "4 nodes, 6 edges") {
			t.Errorf("%s reads back as %q", format, out)
		}
	}
}

func TestRoutes(t *testing.T) {
	type report struct {
		Nodes, Edges, Messages int
		Routes                 [][2]string
		Tolerated              int `json:"faults_tolerated"`
	}
	file := ring(t, 10)
	got := decode[report](t, peerctl(t, "routes", "--topology", file, "--source", "3", "--faults", "2", "--json").ok(t))
	if got.Nodes != 10 || got.Edges != 20 || got.Messages != 4+3*5 || len(got.Routes) != got.Messages || got.Tolerated != 2 {
		t.Errorf("got %+v", got)
	}
	peerctl(t, "routes", "--topology", writeFile(t, []byte("a hub\nhub b\n")), "--source", "a").fails(t, 1, "{hub}", "node b")
	peerctl(t, "routes", "--topology", file, "--source", "11").fails(t, 2, `"11"`)
}

func TestSimWritesItsFigures(t *testing.T) {
	dir := t.TempDir()
	peerctl(t, "sim", "faults", "--seed", "5", "--runs", "2", "--out", dir).ok(t)
	if files, _ := filepath.Glob(filepath.Join(dir, "faults-recovery.*")); len(files) != 2 {
		t.Errorf("wrote %v, want a CSV and an SVG", files)
	}
}
