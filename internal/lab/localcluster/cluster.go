// Package localcluster runs a cluster of peerd processes on loopback, each with a
// home in one directory.
package localcluster

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/peerd/peerd/internal/core/errs"
	"github.com/peerd/peerd/internal/daemon/home"
	"github.com/peerd/peerd/internal/daemon/topofile"
	"github.com/peerd/peerd/node"
)

// MaxNodes bounds a local cluster. Each member takes some 30 MB.
const MaxNodes = 512

const (
	manifestFile    = "cluster.json"
	manifestVersion = 1
	topologyFile    = "topology.txt"
	logFile         = "peerd.log"
)

// Cluster is a directory of members' homes. Its exported fields are cluster.json.
type Cluster struct {
	Version int `json:"version"`
	// Names lists the members, the founder first.
	Names    []string `json:"members"`
	Overlay  string   `json:"overlay"`
	Faults   int      `json:"faults"`
	Replicas int      `json:"replicas"`
	// Fixed says that the links are those of topology.txt.
	Fixed bool `json:"fixed"`
	// Set holds the KEY=VALUE settings, for members added later.
	Set []string `json:"set"`

	// Daemon is the path of peerd. If empty, it is looked for.
	Daemon string `json:"-"`
	// Progress, if set, is told how many of the members waited for are ready.
	Progress func(ready, total int) `json:"-"`

	dir      string
	topology *topofile.Topology
}

// ErrNoCluster is Open's error for a directory without a cluster.
var ErrNoCluster = errors.New("there is no cluster")

// DefaultDir is $PEERD_CLUSTER, or else .peerd-cluster in the user's home directory.
func DefaultDir() string {
	if dir := os.Getenv("PEERD_CLUSTER"); dir != "" {
		return dir
	}
	user, _ := os.UserHomeDir() // without one, the working directory will do
	return filepath.Join(user, ".peerd-cluster")
}

// Open reads the cluster in dir.
func Open(dir string) (*Cluster, error) {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return nil, err
	}
	path := filepath.Join(dir, manifestFile)
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%w in %s: make one with `peerctl cluster up`, or name another directory with --dir", ErrNoCluster, dir)
	} else if err != nil {
		return nil, err
	}
	c := &Cluster{dir: dir}
	if json.Unmarshal(data, c) != nil || c.Version != manifestVersion || len(c.Names) == 0 {
		return nil, fmt.Errorf("%s is damaged, or from a newer release", path)
	}
	if c.Fixed {
		c.topology, err = topofile.ReadFile(filepath.Join(dir, topologyFile))
	}
	return c, err
}

func (c *Cluster) save() error {
	data, err := json.MarshalIndent(c, "", "  ")
	if err != nil {
		return err
	}
	return home.Home(c.dir).Write(manifestFile, append(data, '\n'))
}

// Dir is the cluster's directory.
func (c *Cluster) Dir() string { return c.dir }

// Home is a member's home.
func (c *Cluster) Home(name string) string { return filepath.Join(c.dir, name) }

// Check refuses a name that is not a member's.
func (c *Cluster) Check(name string) error {
	if !slices.Contains(c.Names, name) {
		return errs.Errorf(node.ErrInvalid, "the cluster in %s has no member %q: `peerctl cluster status` lists them", c.dir, name)
	}
	return nil
}

// Pid is the id of a member's process, and whether there is one.
func (c *Cluster) Pid(name string) (int, bool) { return home.Home(c.Home(name)).Running() }

// Running lists the members that have a process.
func (c *Cluster) Running() []string {
	return slices.DeleteFunc(slices.Clone(c.Names), func(name string) bool {
		_, running := c.Pid(name)
		return !running
	})
}
