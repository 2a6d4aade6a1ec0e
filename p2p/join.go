package p2p

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/sec"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	ma "github.com/multiformats/go-multiaddr"
	"go.uber.org/zap"

	"github.com/peerd/peerd/internal/core/address"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/redial"
)

// attemptSpacing is the head start of each attempt to learn who is behind an address.
const attemptSpacing = time.Second

var errSelf = errors.New("it is this member's own address, or that of a copy of it")

// contact is a join address. Its fields are guarded by Host.mu.
type contact struct {
	addr string
	redial.Contact
	err error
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
		all = append(all, JoinStatus{c.addr, c.Tried > 0, c.err})
	}
	return all
}

// tryContacts dials each join address whose member is not in this one's overlay.
func (h *Host) tryContacts() {
	view := h.view.Load()
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, c := range h.contacts {
		if !c.Due(uptime(), view, len(h.neighbors) > 0) {
			continue
		}
		c.Busy = true
		id := c.ID
		h.spawn(func() {
			id, err := h.join(c.addr, id)
			h.mu.Lock()
			defer h.mu.Unlock()
			if err != nil && h.ctx.Err() == nil && (c.err == nil || c.err.Error() != err.Error()) && !errors.Is(err, errSelf) {
				h.log.Warn("cannot join through an address; still trying", zap.String("address", c.addr), zap.Error(err))
			}
			c.Contact, c.err = redial.Contact{ID: id, Tried: uptime(), Failed: err != nil, Own: errors.Is(err, errSelf)}, err
		})
	}
}

// join reaches whoever is at addr, and returns who that was. It first tries last, the member
// that was there the time before.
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
	return member.ID{}, cmp.Or(h.Unreachable(id), errors.New("the connection closed at once"))
}

// attempt is one try to learn who is at an address, over one transport.
type attempt struct {
	at  address.Address
	via network.AddrDelay
	id  member.ID
	err error
}

// identify finds out whose key is behind an address. A name with several
// addresses, such as a compose service, yields any one that is not this member.
func (h *Host) identify(addr string) (member.ID, address.Address, error) {
	a, err := address.Parse(addr)
	if err != nil {
		return member.ID{}, a, err
	}
	resolved, err := resolve(h.ctx, a)
	if err != nil {
		return member.ID{}, a, err
	}
	rand.Shuffle(len(resolved), func(i, j int) { resolved[i], resolved[j] = resolved[j], resolved[i] })
	var attempts []attempt
	for _, at := range resolved {
		for _, via := range h.rank(at.Multiaddrs()) {
			attempts = append(attempts, attempt{at: at, via: via})
		}
	}
	slices.SortStableFunc(attempts, func(a, b attempt) int { return cmp.Compare(a.via.Delay, b.via.Delay) })
	var tried []string
	for k := range h.race(attempts) {
		if k.err == nil || errors.Is(k.err, errSelf) && len(resolved) == 1 {
			return k.id, k.at, k.err
		}
		tried = append(tried, fmt.Sprintf("%s (%s)", k.via.Addr, cause(k.err)))
	}
	slices.Sort(tried) // so that the same failure reads the same, and is logged once
	return member.ID{}, a, fmt.Errorf("tried %s", strings.Join(tried, ", "))
}

// race yields the attempts as they end. Each starts when an earlier one ends, or
// attemptSpacing after the last, so a silent address does not hold up the rest.
func (h *Host) race(attempts []attempt) iter.Seq[attempt] {
	return func(yield func(attempt) bool) {
		ctx, cancel := context.WithCancel(h.ctx)
		defer cancel()
		ended := make(chan attempt, len(attempts))
		for started, left := 0, len(attempts); left > 0; {
			if started < len(attempts) {
				k := attempts[started]
				started++
				h.spawn(func() {
					k.id, k.err = h.keyAt(ctx, k.via.Addr)
					ended <- k
				})
			}
			select {
			case k := <-ended:
				if left--; !yield(k) {
					return
				}
			case <-time.After(attemptSpacing):
			}
		}
	}
}

// keyAt learns a key from a failed handshake: libp2p dials only a peer whose id
// it is given, but says whom it found instead.
func (h *Host) keyAt(ctx context.Context, addr ma.Multiaddr) (member.ID, error) {
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	transport := h.swarm.TransportForDialing(addr)
	if transport == nil {
		return member.ID{}, swarm.ErrNoTransport
	}
	conn, err := transport.Dial(ctx, addr, PeerID(h.config.Identity.ID()))
	if err == nil {
		_ = conn.Close()
		return member.ID{}, errSelf
	}
	mismatch, ok := errors.AsType[sec.ErrPeerIDMismatch](err)
	if !ok {
		return member.ID{}, err
	}
	id, ok := memberID(mismatch.Actual)
	if !ok {
		return member.ID{}, errNotAMember
	}
	return id, nil
}
