package p2p

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/libp2p/go-libp2p/core/sec"
	ma "github.com/multiformats/go-multiaddr"
	"go.uber.org/zap"

	"github.com/peerd/peerd/internal/address"
	"github.com/peerd/peerd/internal/member"
)

// A member that has neighbors tries a failing join address only this often.
const settledJoinEvery = 15 * time.Second

var errSelf = errors.New("it is this member's own address, or that of a copy of it")

// contact is a join address. Its fields are guarded by Host.mu.
type contact struct {
	addr string
	// id is who last answered there.
	id    member.ID
	err   error
	tried time.Time
	busy  bool
}

// JoinStatus is how the last attempt on a join address went.
type JoinStatus struct {
	Address string
	// Tried is false until the first attempt ends.
	Tried bool
	Err   error
}

// Joins reports on every join address.
func (h *Host) Joins() []JoinStatus {
	h.mu.Lock()
	defer h.mu.Unlock()
	var all []JoinStatus
	for _, c := range h.contacts {
		all = append(all, JoinStatus{c.addr, !c.tried.IsZero(), c.err})
	}
	return all
}

// tryContacts dials each join address whose member is not in this one's overlay.
func (h *Host) tryContacts() {
	view := h.view.Load()
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, c := range h.contacts {
		known := view.Lookup(c.id)
		settled := len(h.neighbors) > 0 && c.err != nil || errors.Is(c.err, errSelf)
		if c.busy || known != nil && known.Live || settled && time.Since(c.tried) < settledJoinEvery {
			continue
		}
		c.busy = true
		id := c.id
		h.spawn(func() {
			id, err := h.join(c.addr, id)
			h.mu.Lock()
			defer h.mu.Unlock()
			if err != nil && h.ctx.Err() == nil && (c.err == nil || c.err.Error() != err.Error()) && !errors.Is(err, errSelf) {
				h.log.Warn("cannot join through an address; still trying", zap.String("address", c.addr), zap.Error(err))
			}
			c.id, c.err, c.tried, c.busy = id, err, time.Now(), false
		})
	}
}

// join reaches whoever is at addr, probably last, and returns who that was.
func (h *Host) join(addr string, last member.ID) (member.ID, error) {
	if !last.IsZero() {
		if h.Meet(last, []string{addr}); h.reach(last) {
			return last, nil
		}
	}
	id, at, err := h.identify(addr)
	if err != nil {
		return member.ID{}, err
	}
	if h.Meet(id, []string{at.String()}); h.reach(id) {
		return id, nil
	}
	if err = h.Unreachable(id); err == nil {
		err = errors.New("the connection closed at once")
	}
	return member.ID{}, err
}

// identify finds out whose key is behind an address. A name with several
// addresses, such as a compose service, yields any one that is not this member.
func (h *Host) identify(addr string) (member.ID, address.Address, error) {
	ctx, cancel := context.WithTimeout(h.ctx, dialTimeout)
	defer cancel()
	a, err := address.Parse(addr)
	if err != nil {
		return member.ID{}, a, err
	}
	resolved, err := resolve(ctx, a)
	if err != nil {
		return member.ID{}, a, err
	}
	rand.Shuffle(len(resolved), func(i, j int) { resolved[i], resolved[j] = resolved[j], resolved[i] })
	for _, at := range resolved {
		var id member.ID
		if id, err = h.keyAt(ctx, at.Multiaddrs()[0]); err == nil {
			return id, at, nil
		}
	}
	return member.ID{}, a, err
}

// keyAt learns a key from a failed handshake: libp2p dials only a peer whose id
// it is given, but says whom it found instead.
func (h *Host) keyAt(ctx context.Context, addr ma.Multiaddr) (member.ID, error) {
	transport := h.swarm.TransportForDialing(addr)
	if transport == nil {
		return member.ID{}, fmt.Errorf("cannot dial %s", addr)
	}
	conn, err := transport.Dial(ctx, addr, PeerID(h.config.Identity.ID()))
	if err == nil {
		_ = conn.Close()
		return member.ID{}, errSelf
	}
	mismatch, ok := errors.AsType[sec.ErrPeerIDMismatch](err)
	if !ok {
		return member.ID{}, fmt.Errorf("tried %s (%s)", addr, cause(err))
	}
	id, ok := memberID(mismatch.Actual)
	if !ok {
		return member.ID{}, errNotAMember
	}
	return id, nil
}
