package p2p

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"log/slog"
	"sync"
	"time"

	pubsub "github.com/libp2p/go-libp2p-pubsub"
	pubsubpb "github.com/libp2p/go-libp2p-pubsub/pb"
	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"go.uber.org/zap/exp/zapslog"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
)

const (
	gossipQueue = 256
	// maxGossipBytes bounds one RPC, which may hold several records.
	maxGossipBytes = 128 << 10
)

// gossip is the directory's GossipSub topic. It runs between neighbors only.
type gossip struct {
	host       *Host
	identified event.Emitter
	outgoing   chan []byte
}

func (h *Host) startGossip(screen func(data []byte) bool) error {
	identified, err := h.host.EventBus().Emitter(new(event.EvtPeerIdentificationCompleted))
	if err != nil {
		return err
	}
	h.gossip = &gossip{h, identified, make(chan []byte, gossipQueue)}
	// A small mesh and a slow heartbeat: records are few, every copy costs every
	// member, and neighbors reconcile whatever is missed.
	params := pubsub.DefaultGossipSubParams()
	params.D, params.Dlo, params.Dhi, params.Dscore, params.Dout, params.Dlazy = 3, 2, 5, 1, 0, 0
	params.GossipFactor, params.HeartbeatInterval, params.PruneBackoff = 0, 2*time.Second, 10*time.Second
	params.Connectors = 1
	router, err := pubsub.NewGossipSub(h.ctx, admittedOnly{h.host, h},
		pubsub.WithGossipSubParams(params), pubsub.WithFloodPublish(true),
		// Records carry their own signatures.
		pubsub.WithNoAuthor(), pubsub.WithMessageSignaturePolicy(pubsub.StrictNoSign),
		pubsub.WithMessageIdFn(func(m *pubsubpb.Message) string { sum := sha256.Sum256(m.Data); return string(sum[:16]) }),
		pubsub.WithMaxMessageSize(maxGossipBytes), pubsub.WithPeerOutboundQueueSize(gossipQueue),
		pubsub.WithValidateQueueSize(gossipQueue), pubsub.WithValidateWorkers(1),
		pubsub.WithSubscriptionFilter(pubsub.NewAllowlistSubscriptionFilter(h.topicName())),
		pubsub.WithEventTracer(dropCounter{h}),
		pubsub.WithLogger(slog.New(zapslog.NewHandler(LibraryLogger(h.log).Core(), zapslog.WithName("pubsub")))))
	if err != nil {
		return err
	}
	var screening sync.Mutex
	validate := func(_ context.Context, from peer.ID, m *pubsub.Message) pubsub.ValidationResult {
		screening.Lock()
		defer screening.Unlock()
		if from == h.host.ID() || screen(m.Data) {
			return pubsub.ValidationAccept
		}
		return pubsub.ValidationIgnore
	}
	if err := router.RegisterTopicValidator(h.topicName(), validate, pubsub.WithValidatorInline(true)); err != nil {
		return err
	}
	topic, err := router.Join(h.topicName())
	if err != nil {
		return err
	}
	subscription, err := topic.Subscribe(pubsub.WithBufferSize(gossipQueue))
	if err != nil {
		return err
	}
	h.spawn(func() { h.gossip.read(subscription) })
	h.spawn(func() { h.gossip.write(topic) })
	return nil
}

func (h *Host) topicName() string {
	return "peerd/directory/1/" + hex.EncodeToString(h.config.Identity.Cluster.ID[:8])
}

// include tells GossipSub of a peer, as identify would have.
func (g *gossip) include(id member.ID) {
	if g.host.openLink(id) != nil {
		_ = g.identified.Emit(event.EvtPeerIdentificationCompleted{Peer: PeerID(id), Protocols: pubsub.GossipSubDefaultProtocols})
	}
}

func (g *gossip) publish(data []byte) {
	select {
	case g.outgoing <- data:
	default:
		g.host.config.Count("gossip_dropped", 1)
	}
}

func (g *gossip) write(topic *pubsub.Topic) {
	for {
		select {
		case data := <-g.outgoing:
			if topic.Publish(g.host.ctx, data) != nil {
				g.host.config.Count("gossip_dropped", 1)
			}
		case <-g.host.ctx.Done():
			return
		}
	}
}

func (g *gossip) read(subscription *pubsub.Subscription) {
	for {
		m, err := subscription.Next(g.host.ctx)
		if err != nil {
			return
		}
		if from, ok := memberID(m.ReceivedFrom); ok && m.ReceivedFrom != g.host.host.ID() {
			g.host.config.Count("gossip_received", 1)
			g.host.receiver.Frame(step.Directory, step.Frame{From: from, Data: m.Data})
		}
	}
}

// dropCounter counts what GossipSub discards in silence.
type dropCounter struct{ host *Host }

func (d dropCounter) Trace(e *pubsubpb.TraceEvent) {
	if e.GetType() == pubsubpb.TraceEvent_DROP_RPC || e.GetRejectMessage().GetReason() == pubsub.RejectValidationQueueFull {
		d.host.config.Count("gossip_dropped", 1)
	}
}

// admittedOnly keeps GossipSub from dialling, and from any connection that has
// not passed admission.
type admittedOnly struct {
	host.Host
	owner *Host
}

func (a admittedOnly) NewStream(ctx context.Context, p peer.ID, protocols ...protocol.ID) (network.Stream, error) {
	id, _ := memberID(p)
	l := a.owner.openLink(id)
	if l == nil {
		return nil, network.ErrNoConn
	}
	s, chosen, err := l.openStream(ctx, protocols)
	if err != nil {
		return nil, err
	}
	if err := s.SetProtocol(chosen); err != nil {
		_ = s.Reset()
		return nil, err
	}
	return s, nil
}

func (h *Host) openLink(id member.ID) *link {
	h.mu.Lock()
	defer h.mu.Unlock()
	if l := h.links[id]; l != nil && l.isUp() {
		return l
	}
	return nil
}
