package main

import (
	"cmp"
	cryptorand "crypto/rand"
	"math/rand/v2"
	"net"
	"path/filepath"
	"slices"
	"strconv"

	"github.com/peerd/peerd/internal/core/graph"
	"github.com/peerd/peerd/internal/daemon/topofile"
	"github.com/peerd/peerd/internal/lab/localcluster"
	"github.com/peerd/peerd/node"
)

const (
	degree = 10
	faults = 1
	// replicas is how many of the first members are replicas, unless all are.
	replicas = 4
)

// layout describes a cluster of workers.
type layout struct {
	system  string
	members int
	// overlay names one of peerd's. If it is empty, the graph is the common one.
	overlay string
	// ordered makes every member a replica.
	ordered bool
	set     []string
	mesh    int

	// mbit, if not zero, puts the members on a LAN with links of so many Mbit/s.
	mbit int
	// guarantee is that of peerd's messages, unless ordered is set.
	guarantee node.Guarantee
	// senders is how many members send at once, if more than one.
	senders int
	// liar, if not empty, is how the last member misbehaves.
	liar string
	// slow puts the last 3 of every 16 members on links a tenth as fast.
	slow bool
	// probed has the last member but one send ordered messages, and has every
	// member count those that it loses sight of.
	probed bool
	// largest is the size of the messages, if that is known at the start.
	largest int
}

// size is the number of members, after -shrink and -tune.
func (l layout) size(o *options) int {
	size := o.members(l.members)
	if tuned := o.tuning["lan.members"]; l.mbit > 0 && tuned > 0 {
		size = max(tuned, replicas)
	}
	// Whoever sends ordered messages is no replica.
	switch {
	case l.probed:
		return max(size, replicas+2)
	case l.guarantee == node.Ordered:
		return max(size, replicas+max(l.senders, 1))
	}
	return size
}

// sound is how many members, from the first, neither lie nor have slow links.
func (l layout) sound(members int) int {
	switch {
	case l.slow:
		return members - max(3*members/16, 1)
	case l.liar != "":
		return members - 1
	}
	return members
}

func memberName(member int) string { return "node" + strconv.Itoa(member) }

// kbit is the rate of a link in kbit/s, after -tune.
func (l layout) kbit(o *options) int { return 1000 * cmp.Or(o.tuning["lan.mbit"], l.mbit) }

func (l layout) specs(o *options, dir string) (specs []Spec, err error) {
	spec := Spec{
		System: l.system, Dir: dir, Members: l.size(o), Tuning: o.tuning,
		Guarantee: l.guarantee, Secret: cryptorand.Text(), Mesh: cmp.Or(l.mesh, o.tuning["gossipsub.lan_mesh"]), Watch: l.probed,
		Largest: l.largest,
	}
	if l.ordered {
		spec.Guarantee = node.Ordered
	}
	if l.overlay == "" {
		spec.Links = graph.RandomRegular(rand.New(rand.NewPCG(1, 1)), spec.Members, degree)
	}
	if l.system == peerd {
		err = l.writeHomes(o, spec)
	} else {
		spec.Ports, err = freePorts(spec.Members)
	}
	for i := range spec.Members {
		specs = append(specs, l.specOf(o, i, spec))
	}
	return specs, err
}

// specOf adds what differs from member to member.
func (l layout) specOf(o *options, member int, spec Spec) Spec {
	spec.Self, spec.Home = member, filepath.Join(spec.Dir, memberName(member))
	spec.Excused = member >= l.sound(spec.Members)
	switch {
	case l.slow && spec.Excused:
		spec.Link = newLink(o.tuning, l.kbit(o)/10)
	case l.mbit > 0:
		spec.Link = newLink(o.tuning, l.kbit(o))
	}
	if l.probed && member == spec.Members-2 {
		spec.Guarantee = node.Ordered
	}
	return spec
}

func (l layout) writeHomes(o *options, spec Spec) error {
	cluster := localcluster.Spec{Nodes: spec.Members, Overlay: l.overlay, Faults: faults, Replicas: replicas}
	cluster.Set = slices.Concat(o.set, l.set)
	if l.ordered {
		cluster.Replicas = spec.Members
	}
	if l.liar != "" {
		cluster.Misbehave = []string{memberName(spec.Members-1) + "=" + l.liar}
	}
	if spec.Links != nil {
		cluster.Topology = &topofile.Topology{Links: spec.Links}
		for i := range spec.Members {
			cluster.Topology.Nodes = append(cluster.Topology.Nodes, strconv.Itoa(i))
		}
	}
	_, err := localcluster.Create(spec.Dir, cluster)
	return err
}

// freePorts stay free, since a rival dials only when all its members listen.
func freePorts(n int) (ports []int, err error) {
	for range n {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			return nil, err
		}
		defer func() { _ = listener.Close() }()
		ports = append(ports, listener.Addr().(*net.TCPAddr).Port)
	}
	return ports, nil
}
