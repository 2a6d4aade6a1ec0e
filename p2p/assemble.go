package p2p

import (
	"crypto/ed25519"
	"crypto/hkdf"
	"crypto/sha256"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/sec"
	blankhost "github.com/libp2p/go-libp2p/p2p/host/blank"
	"github.com/libp2p/go-libp2p/p2p/host/eventbus"
	"github.com/libp2p/go-libp2p/p2p/host/peerstore/pstoremem"
	rcmgr "github.com/libp2p/go-libp2p/p2p/host/resource-manager"
	"github.com/libp2p/go-libp2p/p2p/muxer/yamux"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	"github.com/libp2p/go-libp2p/p2p/net/upgrader"
	libp2pquic "github.com/libp2p/go-libp2p/p2p/transport/quic"
	"github.com/libp2p/go-libp2p/p2p/transport/quicreuse"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	"github.com/libp2p/go-libp2p/x/rate"
	ma "github.com/multiformats/go-multiaddr"
	"go.uber.org/zap"

	"github.com/peerd/peerd/internal/core/redial"
)

// Limits on connections. libp2p's defaults allow 8 for one address, and one new
// one in five seconds, which locks out a testbed behind one address or one /56.
const (
	maxConns           = 2048
	maxConnsPerAddress = 512
	maxConnsPerPeer    = 8
	maxStreamsPerPeer  = 128
	connsPerSecond     = 200
	maxStreamWindow    = 4 << 20
	maxMemoryPerPeer   = 64 << 20
	maxMemory          = 1 << 30

	dialTimeout = redial.DialTimeout
)

// assemble builds the host from its parts rather than with libp2p.New, which
// always adds identify: that would tell any stranger our addresses and protocols.
func (h *Host) assemble() error {
	seed := h.config.Identity.Key.Seed()
	key, err := crypto.UnmarshalEd25519PrivateKey(ed25519.NewKeyFromSeed(seed[:]))
	if err != nil {
		return err
	}
	self := PeerID(h.config.Identity.ID())
	peers, err := pstoremem.NewPeerstore()
	if err != nil {
		return err
	}
	h.closers = append(h.closers, peers.Close)
	if err := peers.AddPrivKey(self, key); err != nil {
		return err
	}
	resources, err := h.newResourceManager()
	if err != nil {
		return err
	}
	h.closers = append(h.closers, resources.Close)
	bus := eventbus.NewBus()
	h.swarm, err = swarm.NewSwarm(self, peers, bus,
		swarm.WithResourceManager(resources), swarm.WithDialRanker(h.rank),
		swarm.WithDialTimeout(dialTimeout), swarm.WithDialTimeoutLocal(dialTimeout),
		// A long partition looks like a black hole, and must still heal.
		swarm.WithUDPBlackHoleSuccessCounter(nil), swarm.WithIPv6BlackHoleSuccessCounter(nil))
	if err != nil {
		return err
	}
	err = h.addTransports(key, resources)
	h.closers = append(h.closers, h.swarm.Close)
	if err != nil {
		return err
	}
	h.host = blankhost.NewBlankHost(h.swarm, blankhost.WithEventBus(bus))
	h.swarm.SetStreamHandler(func(s network.Stream) { _ = s.Reset() })
	return nil
}

func (h *Host) addTransports(key crypto.PrivKey, resources network.ResourceManager) error {
	muxer := *yamux.DefaultTransport
	muxer.MaxStreamWindowSize, muxer.MaxIncomingStreams = maxStreamWindow, maxStreamsPerPeer
	// The default of 64 KiB would cut every chunk's frame in two.
	muxer.MaxMessageSize = 128 << 10
	// The default of 30 s leaves a connection from a former address in use for 40 s.
	// Only a silent connection is probed, so heartbeats spare the neighbors' this cost.
	muxer.KeepAliveInterval = redial.Silence
	muxers := []upgrader.StreamMuxer{{ID: yamux.ID, Muxer: &muxer}}
	security, err := newTLSTransport(key, timeless())
	if err != nil {
		return err
	}
	upgrade, err := upgrader.New([]sec.SecureTransport{security}, muxers, nil, resources, nil)
	if err != nil {
		return err
	}
	// With reuseport, a second daemon on our port would share it in silence.
	overTCP, err := tcp.NewTCPTransport(upgrade, resources, nil, tcp.DisableReuseport())
	if err != nil {
		return err
	}
	if err := h.swarm.AddTransport(overTCP); err != nil {
		return err
	}
	// Keys that survive a restart let us reset a peer's stale connection at once.
	seed := h.config.Identity.Key.Seed()
	secrets, err := hkdf.Key(sha256.New, seed[:], nil, "peerd quic reset and token keys", 64)
	if err != nil {
		return err
	}
	sockets, err := quicreuse.NewConnManager([32]byte(secrets[:32]), [32]byte(secrets[32:]))
	if err != nil {
		return err
	}
	h.closers = append(h.closers, sockets.Close)
	overQUIC, err := libp2pquic.NewTransport(key, sockets, nil, nil, resources, libp2pquic.WithTLSIdentityOption(timeless()))
	if err != nil {
		return err
	}
	return h.swarm.AddTransport(overQUIC)
}

func (h *Host) newResourceManager() (network.ResourceManager, error) {
	limits := rcmgr.PartialLimitConfig{
		System:      rcmgr.ResourceLimits{Conns: maxConns, Memory: maxMemory},
		Transient:   rcmgr.ResourceLimits{Conns: maxConns / 2},
		PeerDefault: rcmgr.ResourceLimits{Conns: maxConnsPerPeer, Streams: 2 * maxStreamsPerPeer, Memory: maxMemoryPerPeer},
	}.Build(rcmgr.InfiniteLimits)
	pace := rate.Limit{RPS: connsPerSecond, Burst: maxConnsPerAddress}
	manager, err := rcmgr.NewResourceManager(rcmgr.NewFixedLimiter(limits),
		rcmgr.WithMetricsDisabled(),
		rcmgr.WithLimitPerSubnet(
			[]rcmgr.ConnLimitPerSubnet{{PrefixLength: 32, ConnCount: maxConnsPerAddress}},
			[]rcmgr.ConnLimitPerSubnet{{PrefixLength: 128, ConnCount: maxConnsPerAddress}}),
		rcmgr.WithConnRateLimiters(&rate.Limiter{SubnetRateLimiter: rate.SubnetLimiter{
			IPv4SubnetLimits: []rate.SubnetLimit{{PrefixLength: 32, Limit: pace}},
			IPv6SubnetLimits: []rate.SubnetLimit{{PrefixLength: 128, Limit: pace}},
			GracePeriod:      time.Minute,
		}}))
	return refusalLogger{manager, h}, err
}

// refusalLogger makes visible what libp2p logs only at debug level.
type refusalLogger struct {
	network.ResourceManager
	host *Host
}

func (r refusalLogger) OpenConnection(dir network.Direction, usesFD bool, remote ma.Multiaddr) (network.ConnManagementScope, error) {
	scope, err := r.ResourceManager.OpenConnection(dir, usesFD, remote)
	if err != nil {
		r.host.config.Count("connections_refused", 1)
		r.host.log.Warn("a connection is over a limit", zap.Stringer("address", remote), zap.Error(err))
	}
	return scope, err
}
