// Package p2p connects a member to the others over libp2p, on TCP and QUIC.
//
// A connection carries nothing until both ends have shown a credential of the
// cluster. The host runs no identify, relay or NAT service, so a stranger learns
// only its public key. Each machine has a stream of its own on a connection, so
// a bulk transfer does not hold up heartbeats.
package p2p

import (
	"context"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	blankhost "github.com/libp2p/go-libp2p/p2p/host/blank"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	"go.uber.org/zap"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/redial"
	"github.com/peerd/peerd/internal/core/step"
)

// Config describes a host.
type Config struct {
	Identity *member.Identity
	// Listen, Announce and Join hold addresses that have passed address.Parse.
	Listen, Announce, Join []string
	// PreferQUIC dials a member's QUIC addresses before its TCP ones.
	PreferQUIC bool
	// MDNS finds members on the LAN by multicast, and lets them find this one.
	MDNS   bool
	Logger *zap.Logger
	// Count adds to one of the member's counters.
	Count func(name string, delta uint64)
}

// Receiver takes what arrives. It is called from many goroutines.
type Receiver interface {
	// Frame may block, which slows that one stream of that one peer.
	Frame(proto step.Proto, frame step.Frame)
	// Event takes a step.LinkUp, LinkDown, Found or Revocation. It must not block.
	Event(event step.Event)
}

// Host is a member's presence on the network.
type Host struct {
	config     Config
	log        *zap.Logger
	run        uint64
	receiver   Receiver
	swarm      *swarm.Swarm
	host       *blankhost.BlankHost
	gossip     *gossip
	view       atomic.Pointer[step.View]
	turnedAway atomic.Bool

	ctx     context.Context
	stop    context.CancelFunc
	workers sync.WaitGroup
	closers []func() error

	mu        sync.Mutex
	closed    bool
	links     map[member.ID]*link
	conns     map[network.Conn]*connection
	neighbors map[member.ID]bool
	hints     map[member.ID]hint
	failures  map[member.ID]failure
	contacts  []*contact
	searches  *redial.Searches
	mdns      MDNSStatus
}

// Listen binds every listen address. The host neither accepts nor dials until Start.
func Listen(config Config) (*Host, error) {
	h := &Host{
		config: config, log: config.Logger, run: rand.Uint64(),
		links: map[member.ID]*link{}, conns: map[network.Conn]*connection{},
		hints: map[member.ID]hint{}, failures: map[member.ID]failure{},
		searches: redial.NewSearches(rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64()))),
	}
	h.ctx, h.stop = context.WithCancel(context.Background())
	for _, addr := range config.Join {
		h.contacts = append(h.contacts, &contact{addr: addr})
	}
	if err := h.assemble(); err != nil {
		h.Close()
		return nil, fmt.Errorf("starting libp2p: %w", err)
	}
	if err := h.listen(); err != nil {
		h.Close()
		return nil, err
	}
	return h, nil
}

// Start admits connections, hands what arrives to receiver, and begins to look
// for other members. screen decides which gossip is forwarded.
func (h *Host) Start(receiver Receiver, screen func(data []byte) bool) error {
	h.receiver = receiver
	for proto := range step.Proto(step.Protos) {
		for _, id := range protocolsOf(proto) {
			h.host.SetStreamHandler(id, func(s network.Stream) { h.readFrames(proto, newFraming(id), s) })
		}
	}
	if err := h.startGossip(screen); err != nil {
		return fmt.Errorf("starting GossipSub: %w", err)
	}
	h.swarm.SetStreamHandler(h.guardStream)
	h.swarm.Notify(&network.NotifyBundle{
		ConnectedF:    func(_ network.Network, c network.Conn) { h.connected(c) },
		DisconnectedF: func(_ network.Network, c network.Conn) { h.disconnected(c) },
	})
	for _, early := range h.swarm.Conns() {
		_ = early.Close() // its dialler tries again
	}
	h.spawn(h.maintain)
	if h.config.MDNS {
		h.setMDNS(MDNSStatus{State: "searching"})
		h.spawn(h.runMDNS)
	}
	return nil
}

// Close gives queued frames a moment to leave, then closes every connection.
func (h *Host) Close() {
	h.drain(200 * time.Millisecond)
	h.mu.Lock()
	closers := h.closers
	h.closed, h.closers = true, nil
	h.mu.Unlock()
	h.stop()
	for i := len(closers) - 1; i >= 0; i-- {
		_ = closers[i]() // nothing can be done about it
	}
	h.workers.Wait()
}

// spawn runs work on a goroutine that Close waits for. The caller is either such
// a goroutine, or holds h.mu and has seen that the host is open.
func (h *Host) spawn(work func()) { h.workers.Go(work) }

// SetView gives the host the members' addresses, and cuts off the revoked.
func (h *Host) SetView(view *step.View) {
	h.view.Store(view)
	if len(view.Revoked) == 0 {
		return
	}
	for _, l := range h.allLinks() {
		if view.IsRevoked(l.peer) {
			h.closeLink(l)
		}
	}
}

// SetNeighbors names the members whose connections stay open and carry gossip.
func (h *Host) SetNeighbors(ids []member.ID) {
	neighbors := make(map[member.ID]bool, len(ids))
	for _, id := range ids {
		neighbors[id] = true
	}
	h.mu.Lock()
	previous := h.neighbors
	h.neighbors = neighbors
	h.mu.Unlock()
	for _, id := range ids {
		if !previous[id] {
			h.gossip.include(id)
		}
	}
}

// LibraryLogger is logger for libp2p and pubsub, which call routine events "info"
// and "warn": short of debugging, only their errors pass.
func LibraryLogger(logger *zap.Logger) *zap.Logger {
	if level := logger.Level(); level == zap.DebugLevel || level >= zap.ErrorLevel {
		return logger
	}
	return logger.WithOptions(zap.IncreaseLevel(zap.ErrorLevel))
}

// PeerID is the libp2p form of a member's key.
func PeerID(id member.ID) peer.ID {
	// An identity multihash around the protobuf encoding of an Ed25519 key.
	return peer.ID(peerIDPrefix + string(id[:]))
}

// ParsePeerID reads the text form of what PeerID returns.
func ParsePeerID(text string) (member.ID, bool) {
	p, _ := peer.Decode(text) // on failure it is empty, and has no key
	return memberID(p)
}

const peerIDPrefix = "\x00\x24\x08\x01\x12\x20"

func memberID(p peer.ID) (member.ID, bool) {
	if len(p) < len(peerIDPrefix) || p[:len(peerIDPrefix)] != peerIDPrefix {
		return member.ID{}, false
	}
	return member.IDFrom([]byte(p[len(peerIDPrefix):]))
}
