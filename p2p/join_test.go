package p2p

import (
	"errors"
	"testing"

	"github.com/peerd/peerd/internal/core/address"
	"github.com/peerd/peerd/internal/core/step"
)

func TestAJoinAddressNeedsOnlyOneTransport(t *testing.T) {
	for _, listen := range []string{overTCP, overQUIC} {
		c := newCluster(t)
		seed := c.host(t, listen)
		both := address.ParseAll(seed.Listening())[0]
		both.TCP, both.QUIC = true, true
		await(t, c.host(t, overTCP, both.String()), step.Found{Peer: seed.id})
	}
}

func TestAMemberKnowsItsOwnAddress(t *testing.T) {
	for _, listen := range []string{overTCP, overQUIC} {
		h := newCluster(t).host(t, listen)
		if _, _, err := h.identify(h.Listening()[0]); !errors.Is(err, errSelf) {
			t.Errorf("on %s: %v", listen, err)
		}
	}
}
