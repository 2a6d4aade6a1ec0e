package p2p

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/core/sec"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/peerd/peerd/internal/core/address"
	"github.com/peerd/peerd/internal/core/member"
)

const (
	// redialPause replaces libp2p's backoff, which grows to five minutes.
	redialPause = 500 * time.Millisecond
	// fallbackDelay is the preferred transport's head start. If it were less than
	// a busy host takes over a handshake, every dial there would cost two.
	fallbackDelay = 3 * time.Second

	hintLife        = 2 * time.Minute
	maxHints        = 4096
	maxAddrsPerHint = 16
)

// hint holds addresses that were lately reported for a member, without its signature.
type hint struct {
	addrs []string
	at    time.Time
}

// failure is why the last dial of a member failed.
type failure struct {
	err error
	at  time.Time
}

// Meet notes where a member can be dialled, beside what its record says.
func (h *Host) Meet(id member.ID, addrs []string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	old, known := h.hints[id]
	if !known && len(h.hints) >= maxHints {
		return
	}
	addrs = slices.Concat(addrs, slices.DeleteFunc(slices.Clone(old.addrs), func(a string) bool { return slices.Contains(addrs, a) }))
	h.hints[id] = hint{addrs[:min(len(addrs), maxAddrsPerHint)], time.Now()}
}

func (h *Host) forgetOld() {
	h.mu.Lock()
	defer h.mu.Unlock()
	maps.DeleteFunc(h.hints, func(_ member.ID, x hint) bool { return time.Since(x.at) > hintLife })
	maps.DeleteFunc(h.failures, func(_ member.ID, x failure) bool { return time.Since(x.at) > hintLife })
}

// dial brings up a new link, or ends it.
func (h *Host) dial(l *link) {
	h.mu.Lock()
	last := h.failures[l.peer]
	h.mu.Unlock()
	select {
	case <-time.After(time.Until(last.at.Add(redialPause))):
	case <-l.up:
		return
	case <-l.ctx.Done():
		return
	}
	err := h.connect(l)
	h.mu.Lock()
	defer h.mu.Unlock()
	if !l.isUp() {
		if err != nil && len(h.failures) < maxHints {
			h.failures[l.peer] = failure{err, time.Now()}
		}
		h.retire(l)
	}
}

func (h *Host) connect(l *link) error {
	view := h.view.Load()
	if view.IsRevoked(l.peer) {
		return errors.New("it is revoked")
	}
	h.mu.Lock()
	texts := slices.Clone(h.hints[l.peer].addrs)
	h.mu.Unlock()
	if m := view.Lookup(l.peer); m != nil {
		texts = append(texts, m.Addrs...)
	}
	addrs, err := resolveAll(l.ctx, address.ParseAll(texts))
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(l.ctx, dialTimeout)
	defer cancel()
	id := PeerID(l.peer)
	h.swarm.Peerstore().ClearAddrs(id)
	h.swarm.Peerstore().AddAddrs(id, addrs, peerstore.TempAddrTTL)
	h.swarm.Backoff().Clear(id)
	for {
		conn, err := h.swarm.DialPeer(ctx, id)
		if err != nil {
			return explain(err, addrs)
		}
		c := h.connected(conn)
		if err := h.await(c); err != nil || c.link == l {
			return err
		}
		_ = conn.Close() // left over from the link before this one
	}
}

// explain condenses a failed dial to one line that lists what was tried.
func explain(err error, tried []ma.Multiaddr) error {
	dial, ok := errors.AsType[*swarm.DialError](err)
	if !ok || len(dial.DialErrors) == 0 {
		return fmt.Errorf("tried %v: %s", tried, cause(err))
	}
	var parts []string
	for _, attempt := range dial.DialErrors {
		parts = append(parts, fmt.Sprintf("%s (%s)", attempt.Address, cause(attempt.Cause)))
	}
	return fmt.Errorf("tried %s", strings.Join(parts, ", "))
}

func cause(err error) string {
	if _, other := errors.AsType[sec.ErrPeerIDMismatch](err); other {
		return "another daemon answers there"
	}
	if timeout, ok := errors.AsType[net.Error](err); ok && timeout.Timeout() || errors.Is(err, context.DeadlineExceeded) {
		return "no answer"
	}
	text := err.Error()
	return strings.TrimSpace(text[strings.LastIndex(text, ": ")+1:])
}

// resolveAll looks names up side by side. It fails only if no address results.
func resolveAll(ctx context.Context, all []address.Address) (addrs []ma.Multiaddr, err error) {
	resolved, failures := make([][]address.Address, len(all)), make([]error, len(all))
	var lookups sync.WaitGroup
	for i, a := range all {
		lookups.Go(func() { resolved[i], failures[i] = resolve(ctx, a) })
	}
	lookups.Wait()
	for _, a := range slices.Concat(resolved...) {
		addrs = append(addrs, a.Multiaddrs()...)
	}
	if len(addrs) == 0 {
		return nil, cmp.Or(cmp.Or(failures...), errors.New("none of its addresses is known"))
	}
	return addrs, nil
}

// resolve looks a name up anew each time, since it may have moved.
func resolve(ctx context.Context, a address.Address) ([]address.Address, error) {
	if _, err := netip.ParseAddr(a.Host); err == nil {
		return []address.Address{a}, nil
	}
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	ips, err := net.DefaultResolver.LookupNetIP(ctx, "ip", a.Host)
	if err != nil {
		// The whole error has the query's port, and so would never read the same twice.
		return nil, fmt.Errorf("cannot look up %s: %s", a.Host, cause(err))
	}
	var all []address.Address
	for _, ip := range ips[:min(len(ips), maxAddrsPerHint)] {
		all = append(all, a.At(ip))
	}
	return all, nil
}

// rank dials the preferred transport first. The swarm moves on early if all of
// those attempts fail.
func (h *Host) rank(addrs []ma.Multiaddr) []network.AddrDelay {
	ranked := make([]network.AddrDelay, len(addrs))
	for i, addr := range addrs {
		ranked[i].Addr = addr
		if _, notQUIC := addr.ValueForProtocol(ma.P_QUIC_V1); (notQUIC == nil) != h.config.PreferQUIC {
			ranked[i].Delay = fallbackDelay
		}
	}
	return ranked
}

func (h *Host) nameOf(id member.ID) string {
	if m := h.view.Load().Lookup(id); m != nil {
		return m.Name
	}
	return id.String()
}
