package localcluster

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/peerd/peerd/config"
	"github.com/peerd/peerd/internal/core/errs"
	"github.com/peerd/peerd/internal/core/graph"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/setting"
	"github.com/peerd/peerd/internal/core/text"
	"github.com/peerd/peerd/internal/daemon/home"
	"github.com/peerd/peerd/internal/daemon/topofile"
	"github.com/peerd/peerd/internal/machine/fixed"
	"github.com/peerd/peerd/node"
)

const defaultReplicas = 4

// Spec describes a cluster to create.
type Spec struct {
	Nodes   int
	Overlay string
	Faults  int
	// Replicas is min(Nodes, 4) if zero.
	Replicas int
	// Topology, if not nil, fixes the links and sets Nodes.
	Topology *topofile.Topology
	Settings
}

// Settings change members' config.toml.
type Settings struct {
	// Set holds KEY=VALUE for every member, and Misbehave NAME=MODE.
	Set, Misbehave []string
}

// Create writes the homes of a new cluster. It writes nothing if spec is invalid.
func Create(dir string, spec Spec) (*Cluster, error) {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return nil, err
	}
	c := &Cluster{
		Version: manifestVersion, dir: dir, Overlay: cmp.Or(spec.Overlay, member.Expander),
		Faults: spec.Faults, Fixed: spec.Topology != nil, Set: spec.Set, topology: spec.Topology,
	}
	if c.Names, err = spec.names(); err != nil {
		return nil, errs.Mark(node.ErrInvalid, err)
	}
	if c.Replicas = cmp.Or(spec.Replicas, min(len(c.Names), defaultReplicas)); c.Replicas < 1 || c.Replicas > len(c.Names) {
		return nil, errs.Errorf(node.ErrInvalid, "--replicas must be between 1 and the number of members, %d", len(c.Names))
	}
	authority, keys := member.NewKey(), make([]member.Key, len(c.Names))
	genesis := member.Genesis{Authority: authority.ID(), Overlay: c.Overlay, Faults: c.Faults}
	for i := range keys {
		if keys[i] = member.NewKey(); i < c.Replicas {
			genesis.Replicas = append(genesis.Replicas, keys[i].ID())
		}
	}
	genesis.Founder = keys[0].ID()
	cluster, err := member.Found(genesis)
	if err != nil {
		return nil, errs.Mark(node.ErrInvalid, err)
	}
	configs, err := c.newConfigs(spec.Settings)
	if err != nil {
		return nil, err
	}
	for i, name := range c.Names {
		if err := c.writeHome(configs[name], member.Certify(cluster, authority, keys[i])); err != nil {
			return nil, err
		}
	}
	if c.Fixed {
		var edges bytes.Buffer
		err = errors.Join(spec.Topology.WriteEdgeList(&edges), home.Home(dir).Write(topologyFile, edges.Bytes()))
	}
	if err = errors.Join(err, home.Home(c.Home(c.Names[0])).SaveAuthority(authority)); err != nil {
		return nil, err
	}
	return c, c.save()
}

func (s Spec) names() (names []string, err error) {
	if s.Topology == nil {
		if s.Nodes < 1 || s.Nodes > MaxNodes {
			return nil, fmt.Errorf("--nodes must be between 1 and %d", MaxNodes)
		}
		for i := range s.Nodes {
			names = append(names, fixed.NamePrefix+strconv.Itoa(i))
		}
		return names, nil
	}
	switch n := len(s.Topology.Nodes); {
	case n > MaxNodes:
		return nil, fmt.Errorf("the topology has %d nodes, and a local cluster at most %d", n, MaxNodes)
	case s.Nodes != 0 && s.Nodes != n:
		return nil, fmt.Errorf("the topology has %d nodes, not %d: leave out --nodes", n, s.Nodes)
	case graph.Diameter(s.Topology.Links) < 0:
		return nil, errors.New("the topology is not connected, so no broadcast could reach every member: `peerctl routes` names a node that is cut off")
	}
	for _, id := range s.Topology.Nodes {
		name := fixed.NamePrefix + id
		if err := setting.CheckName(name); err != nil || strings.ContainsAny(id, `/\`) {
			return nil, fmt.Errorf("the node id %q cannot name a member and its directory: %w", id, cmp.Or(err, errors.New("it has a slash")))
		}
		names = append(names, name)
	}
	slices.SortFunc(names, text.CompareNames)
	return names, nil
}

func (c *Cluster) newConfigs(settings Settings) (map[string]*config.Config, error) {
	addrs, err := freeAddrs(len(c.Names))
	if err != nil {
		return nil, err
	}
	configs := map[string]*config.Config{}
	for i, name := range c.Names {
		if home.Home(c.Home(name)).Has(home.MemberFile) {
			return nil, fmt.Errorf("%s already holds a member: choose an empty directory with --dir", c.Home(name))
		}
		configs[name] = c.newConfig(name, addrs[i], addrs[:min(i, 1)])
	}
	return configs, c.apply(settings, configs)
}

func (c *Cluster) newConfig(name, listen string, join []string) *config.Config {
	settings := config.Default(c.Home(name))
	settings.Name, settings.Listen = name, []string{listen}
	settings.Join = append(settings.Join, join...)
	if c.Fixed {
		settings.Overlay.Topology = filepath.Join("..", topologyFile)
	}
	return &settings
}

// apply changes configs, and validates them.
func (c *Cluster) apply(settings Settings, configs map[string]*config.Config) error {
	for _, member := range configs {
		if err := member.SetAll(settings.Set); err != nil {
			return errs.Errorf(node.ErrInvalid, "--set: %w", err)
		}
	}
	for _, assignment := range settings.Misbehave {
		at := strings.LastIndex(assignment, "=")
		if at < 0 {
			return errs.Errorf(node.ErrInvalid, "--misbehave takes a member's name and a mode, as in %s=drop, not %q", c.Names[len(c.Names)-1], assignment)
		}
		if configs[assignment[:at]] == nil {
			return errs.Errorf(node.ErrInvalid, "--misbehave: no member is called %q; the last is %s", assignment[:at], c.Names[len(c.Names)-1])
		}
		configs[assignment[:at]].Misbehave = assignment[at+1:]
	}
	for _, member := range configs {
		if err := member.Validate(); err != nil {
			return errs.Mark(node.ErrInvalid, err)
		}
	}
	return nil
}

func (c *Cluster) writeHome(settings *config.Config, identity *member.Identity) error {
	h := home.Home(settings.Home)
	return errors.Join(h.Write(config.FileName, settings.Encode()), h.SaveMembership(&home.Membership{Identity: identity, Name: settings.Name}))
}

// Configure changes the settings of a cluster that is down.
func (c *Cluster) Configure(settings Settings) error {
	configs, before := map[string]*config.Config{}, map[string][]byte{}
	for _, name := range c.Names {
		loaded, err := config.Load(c.Home(name), nil)
		if err != nil {
			return errs.Mark(node.ErrInvalid, err)
		}
		configs[name], before[name] = &loaded, loaded.Encode()
	}
	if err := c.apply(settings, configs); err != nil {
		return err
	}
	maps.DeleteFunc(configs, func(name string, member *config.Config) bool { return bytes.Equal(before[name], member.Encode()) })
	for _, name := range c.Running() {
		if configs[name] != nil {
			return errs.Errorf(node.ErrInvalid, "%s is running with other settings: first run `peerctl cluster down`", name)
		}
	}
	for _, member := range configs {
		if err := home.Home(member.Home).Write(config.FileName, member.Encode()); err != nil {
			return err
		}
	}
	c.Set = append(slices.DeleteFunc(c.Set, func(old string) bool { return slices.Contains(settings.Set, old) }), settings.Set...)
	return c.save()
}

// Add writes the home of one more member, and returns its name.
func (c *Cluster) Add(settings Settings) (string, error) {
	if c.Fixed {
		return "", errs.Errorf(node.ErrInvalid, "this cluster's links are fixed by a topology file, which has no place for another member")
	}
	if len(c.Names) >= MaxNodes {
		return "", errs.Errorf(node.ErrInvalid, "a local cluster has at most %d members", MaxNodes)
	}
	founder := home.Home(c.Home(c.Names[0]))
	membership, err := founder.Membership()
	if err != nil {
		return "", err
	}
	authority, err := founder.Authority(membership.Cluster)
	if err != nil {
		return "", err
	}
	addrs, err := freeAddrs(1)
	if err != nil {
		return "", err
	}
	name := fixed.NamePrefix + strconv.Itoa(len(c.Names))
	if home.Home(c.Home(name)).Has(home.MemberFile) {
		return "", fmt.Errorf("%s already holds a member: move it away", c.Home(name))
	}
	added := c.newConfig(name, addrs[0], c.contacts(name))
	settings.Set = slices.Concat(c.Set, settings.Set)
	c.Names = append(c.Names, name)
	if err := c.apply(settings, map[string]*config.Config{name: added}); err != nil {
		return "", err
	}
	if err := c.writeHome(added, member.Certify(membership.Cluster, authority, member.NewKey())); err != nil {
		return "", err
	}
	return name, c.save()
}

// contacts returns the addresses of a few members other than name, running ones first.
func (c *Cluster) contacts(name string) (addrs []string) {
	const enough = 2
	for _, other := range slices.Concat(c.Running(), c.Names[:1]) {
		if other == name || len(addrs) == enough {
			continue
		}
		if settings, err := config.Load(c.Home(other), nil); err == nil {
			addrs = append(addrs, settings.Listen[0])
		}
	}
	return slices.Compact(addrs)
}

// SameTopology reports whether t is the graph that the cluster was made with.
func (c *Cluster) SameTopology(t *topofile.Topology) bool {
	return c.topology != nil && t != nil && slices.Equal(c.topology.Nodes, t.Nodes) && slices.EqualFunc(c.topology.Links, t.Links, slices.Equal)
}
