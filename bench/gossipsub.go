package main

import (
	"bytes"
	"context"
	"crypto/sha256"
	"fmt"
	"log"

	"github.com/libp2p/go-libp2p"
	pubsub "github.com/libp2p/go-libp2p-pubsub"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/muxer/yamux"
	libp2ptls "github.com/libp2p/go-libp2p/p2p/security/tls"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
)

const gossipSub = "GossipSub"

// gossipQueue replaces queues of 32, which drop under any sustained load. It
// holds a whole window from every neighbor at once.
const gossipQueue = 1 << 14

type gossipMember struct {
	spec  Spec
	host  host.Host
	topic *pubsub.Topic
}

func gossipKey(spec Spec, member int) (crypto.PrivKey, error) {
	seed := sha256.Sum256(fmt.Append(nil, spec.Secret, member))
	key, _, err := crypto.GenerateEd25519Key(bytes.NewReader(seed[:]))
	return key, err
}

func gossipAddress(spec Spec, member int) string {
	return fmt.Sprintf("/ip4/%s/tcp/%d", spec.host(member), spec.Ports[member])
}

func startGossipSub(spec Spec, deliver func([]byte)) (system, error) {
	key, err := gossipKey(spec, spec.Self)
	if err != nil {
		return nil, err
	}
	m := &gossipMember{spec: spec}
	// peerd's transport, without the limits and services that would only cost time.
	if m.host, err = libp2p.New(libp2p.Identity(key), libp2p.ListenAddrStrings(gossipAddress(spec, spec.Self)),
		libp2p.Transport(tcp.NewTCPTransport, tcp.DisableReuseport()), libp2p.Security(libp2ptls.ID, libp2ptls.New),
		libp2p.Muxer(yamux.ID, yamux.DefaultTransport), libp2p.ResourceManager(&network.NullResourceManager{}),
		libp2p.DisableRelay(), libp2p.DisableMetrics(), libp2p.Ping(false)); err != nil {
		return nil, err
	}
	router, err := pubsub.NewGossipSub(context.Background(), m.host, gossipOptions(spec)...)
	if err != nil {
		return nil, err
	}
	if m.topic, err = router.Join("b"); err != nil { // every message carries the name
		return nil, err
	}
	subscription, err := m.topic.Subscribe(pubsub.WithBufferSize(gossipQueue))
	if err != nil {
		return nil, err
	}
	go func() {
		for {
			message, err := subscription.Next(context.Background())
			if err != nil {
				log.Fatal(err)
			}
			deliver(message.Data)
		}
	}()
	return m, nil
}

// gossipOptions leave out scoring and validators, which only add work. IDONTWANT
// is on by default, for messages of over 1 KiB.
func gossipOptions(spec Spec) []pubsub.Option {
	params := pubsub.DefaultGossipSubParams()
	if spec.Mesh != params.D {
		params.D, params.Dlo, params.Dhi, params.Dscore, params.Dout = spec.Mesh, spec.Mesh-1, spec.Mesh+2, 1, 0
	}
	if spec.Link != nil && spec.Tuning["gossipsub.lan_gossip"] == 0 {
		params.Dlazy, params.GossipFactor = 0, 0
	}
	return []pubsub.Option{
		pubsub.WithGossipSubParams(params), pubsub.WithMessageSignaturePolicy(pubsub.StrictSign),
		pubsub.WithFloodPublish(spec.Tuning["gossipsub.flood"] > 0), pubsub.WithMaxMessageSize(4 << 20),
		pubsub.WithPeerOutboundQueueSize(gossipQueue), pubsub.WithValidateQueueSize(gossipQueue),
		pubsub.WithValidateWorkers(max(spec.Tuning["gossipsub.validators"], 1)),
	}
}

func (m *gossipMember) connect() error {
	neighbors := m.spec.Links[m.spec.Self]
	for _, other := range neighbors {
		if other > m.spec.Self {
			continue
		}
		if err := m.dial(other); err != nil {
			return err
		}
	}
	if subscribed := len(m.topic.ListPeers()); subscribed != len(neighbors) {
		return fmt.Errorf("%d of %d neighbors have subscribed", subscribed, len(neighbors))
	}
	return nil
}

func (m *gossipMember) dial(member int) error {
	key, err := gossipKey(m.spec, member)
	if err != nil {
		return err
	}
	id, err := peer.IDFromPrivateKey(key)
	if err != nil {
		return err
	}
	info, err := peer.AddrInfoFromString(gossipAddress(m.spec, member) + "/p2p/" + id.String())
	if err != nil {
		return err
	}
	return m.host.Connect(context.Background(), *info)
}

func (m *gossipMember) send(data []byte) error { return m.topic.Publish(context.Background(), data) }

func (m *gossipMember) state() State { return State{} }
