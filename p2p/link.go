package p2p

import (
	"context"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"
	manet "github.com/multiformats/go-multiaddr/net"
	"github.com/multiformats/go-multistream"
	"golang.org/x/time/rate"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/redial"
	"github.com/peerd/peerd/internal/core/step"
)

// link holds the connections and the send queues to one peer, for one run of that peer's
// process. It begins when a frame is queued or a connection is admitted, and ends when anything
// fails. It is never reopened: the next frame makes a new link.
type link struct {
	peer   member.ID
	ctx    context.Context
	cancel context.CancelFunc
	// up is closed when the first connection is admitted, and that one carries all that we
	// send. Both ends may have dialled at once, so conns can hold more than one.
	up    chan struct{}
	first *connection
	conns []*connection // guarded by Host.mu
	run   uint64
	// local says that first stays on this host.
	local bool

	queues [step.Protos]queue
	pace   *rate.Limiter
	// heard is when a frame last arrived, and used when one last arrived or left.
	heard, used atomic.Int64
}

var began = time.Now()

// clock is uptime as a number that an atomic.Int64 can hold.
func clock() int64 { return int64(uptime()) }

func uptime() time.Duration { return time.Since(began) }

func since(t *atomic.Int64) time.Duration { return time.Duration(clock() - t.Load()) }

// newLink is called with h.mu held.
func (h *Host) newLink(peer member.ID) *link {
	l := &link{peer: peer, up: make(chan struct{}), pace: rate.NewLimiter(framesPerSecond, framesPerSecond)}
	l.ctx, l.cancel = context.WithCancel(h.ctx)
	l.heard.Store(clock())
	l.used.Store(clock())
	h.links[peer] = l
	return l
}

// linkTo returns the link to peer, dialling if there is none. It returns nil once
// the host is closed.
func (h *Host) linkTo(peer member.ID) *link {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.closed {
		return nil
	}
	l := h.links[peer]
	if l == nil {
		l = h.newLink(peer)
		h.spawn(func() { h.dial(l) })
	}
	return l
}

func (h *Host) allLinks() []*link {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Collect(maps.Values(h.links))
}

func (l *link) isUp() bool {
	select {
	case <-l.up:
		return true
	default:
		return false
	}
}

// await reports whether the link came up.
func (l *link) await() bool {
	select {
	case <-l.up:
	case <-l.ctx.Done():
	}
	return l.ctx.Err() == nil
}

// openStream waits for the link to come up, and opens a stream with the first of protocols
// that the peer speaks.
func (l *link) openStream(ctx context.Context, protocols []protocol.ID) (network.Stream, protocol.ID, error) {
	if !l.await() {
		return nil, "", l.ctx.Err()
	}
	s, err := l.first.NewStream(ctx)
	if err != nil {
		return nil, "", err
	}
	id, err := multistream.SelectOneOf(protocols, s)
	if err != nil {
		_ = s.Reset()
	}
	return s, id, err
}

// supersededBy reports whether a new connection shows that the peer has lost its end
// of the link. Either it has restarted, or it has dialled long after the link came up, as it
// does from a new address. A dial soon after may only mean that both ends dialled at once.
func (l *link) supersededBy(c *connection, run uint64) bool {
	return l.run != run || c.Stat().Direction == network.DirInbound && c.Stat().Opened.Sub(l.first.Stat().Opened) > dialTimeout
}

// admit adds a connection whose peer has shown its credential.
func (h *Host) admit(c *connection, run uint64) {
	h.mu.Lock()
	if old := h.links[c.peer]; old != nil && old.isUp() && old.supersededBy(c, run) {
		h.retire(old) // its connections have yet to notice that they are dead
	}
	l := h.links[c.peer]
	if h.closed || h.conns[c.Conn] == nil || c.err != nil {
		h.mu.Unlock()
		return
	}
	if l == nil {
		l = h.newLink(c.peer)
	}
	c.settle(l, nil)
	l.conns = append(l.conns, c)
	opened := !l.isUp()
	if opened {
		l.first, l.run, l.local = c, run, isLocal(c)
		l.heard.Store(clock())
		close(l.up)
		delete(h.failures, c.peer)
		h.turnedAway.Store(false)
		h.receiver.Event(step.LinkUp{Peer: c.peer, Local: l.local})
	}
	isNeighbor := h.neighbors[c.peer]
	h.mu.Unlock()
	if opened && isNeighbor {
		h.gossip.include(c.peer)
	}
}

// isLocal reports whether both ends of a connection are on this host.
func isLocal(c network.ConnMultiaddrs) bool {
	near, _ := manet.ToIP(c.LocalMultiaddr()) // nil, if it has none
	far, err := manet.ToIP(c.RemoteMultiaddr())
	return err == nil && (far.IsLoopback() || far.Equal(near))
}

func (h *Host) disconnected(conn network.Conn) {
	h.mu.Lock()
	defer h.mu.Unlock()
	c := h.conns[conn]
	delete(h.conns, conn)
	if c != nil && !c.settle(nil, errRefused) && c.link != nil {
		h.retire(c.link)
	}
}

func (h *Host) closeLink(l *link) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.retire(l)
}

// retire ends a link. Holding h.mu keeps its LinkDown ahead of the next LinkUp.
func (h *Host) retire(l *link) {
	if h.links[l.peer] != l || h.closed {
		return
	}
	delete(h.links, l.peer)
	l.cancel()
	h.receiver.Event(step.LinkDown{Peer: l.peer})
	conns := l.conns
	h.spawn(func() {
		for _, c := range conns {
			_ = c.Close()
		}
	})
}

func (h *Host) closeIdleLinks() {
	h.mu.Lock()
	defer h.mu.Unlock()
	for peer, l := range h.links {
		if !h.neighbors[peer] && since(&l.used) > redial.IdleTimeout {
			h.retire(l)
		}
	}
}
