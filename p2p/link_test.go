package p2p

import (
	"testing"

	"github.com/multiformats/go-multiaddr"
)

// connectionEnds is a connection's addresses, with no connection behind them.
type connectionEnds struct{ near, far string }

func (e connectionEnds) LocalMultiaddr() multiaddr.Multiaddr  { return multiaddr.StringCast(e.near) }
func (e connectionEnds) RemoteMultiaddr() multiaddr.Multiaddr { return multiaddr.StringCast(e.far) }

func TestAConnectionIsLocalIfBothEndsAreOnThisHost(t *testing.T) {
	for ends, want := range map[connectionEnds]bool{
		{"/ip4/127.0.0.1/tcp/1", "/ip4/127.0.0.2/tcp/2"}:               true,
		{"/ip6/::/udp/1/quic-v1", "/ip6/::1/udp/2/quic-v1"}:            true,
		{"/ip4/192.0.2.1/tcp/1", "/ip4/192.0.2.1/tcp/2"}:               true,
		{"/ip6/2001:db8::1/tcp/1", "/ip6/2001:db8::1/tcp/2"}:           true,
		{"/ip4/192.0.2.1/tcp/1", "/ip4/192.0.2.2/tcp/1"}:               false,
		{"/ip6/2001:db8::1/tcp/1", "/ip6/2001:db8::2/tcp/1"}:           false,
		{"/ip4/0.0.0.0/udp/1/quic-v1", "/ip4/192.0.2.2/udp/1/quic-v1"}: false,
		{"/dns4/a.test/tcp/1", "/ip4/192.0.2.2/tcp/1"}:                 false,
		{"/dns4/a.test/tcp/1", "/dns4/a.test/tcp/1"}:                   false,
	} {
		if got := isLocal(ends); got != want {
			t.Errorf("%+v: local is %v", ends, got)
		}
	}
}
