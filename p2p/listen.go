package p2p

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"syscall"

	"go.uber.org/zap"

	"github.com/peerd/peerd/internal/core/address"
)

// listen binds each address by itself, because libp2p reports no error as long as one of them binds.
func (h *Host) listen() error {
	for _, text := range h.config.Listen {
		a, err := address.Parse(text)
		if err != nil {
			return err
		}
		if a.Host != "" {
			if err := h.bind(a); err != nil {
				return err
			}
			continue
		}
		if err := h.bind(a.At(netip.IPv4Unspecified())); err != nil {
			return err
		}
		if err := h.bind(a.At(netip.IPv6Unspecified())); errors.Is(err, errPortTaken) {
			return err
		} else if err != nil {
			h.log.Debug("not listening on IPv6", zap.Error(err))
		}
	}
	return nil
}

var errPortTaken = errors.New("another process has that port: stop it, or choose another with --listen")

func (h *Host) bind(a address.Address) error {
	resolved, err := resolve(h.ctx, a)
	if err != nil {
		return fmt.Errorf("cannot listen on %s: %w", a, err)
	}
	for _, m := range resolved[0].Multiaddrs() {
		err := h.swarm.AddListenAddr(m)
		if errors.Is(err, syscall.EADDRINUSE) {
			err = errPortTaken
		}
		if err != nil {
			return fmt.Errorf("cannot listen on port %d (%s): %w", a.Port, m, err)
		}
	}
	return nil
}

// Listening returns the addresses that are bound.
func (h *Host) Listening() []string {
	var texts []string
	for _, m := range h.swarm.ListenAddresses() {
		texts = append(texts, m.String())
	}
	slices.Sort(texts)
	return texts
}

// Addrs returns the addresses that this member gives out.
func (h *Host) Addrs() []string {
	if len(h.config.Announce) > 0 {
		return h.config.Announce
	}
	return address.Reachable(address.ParseAll(h.Listening()))
}
