package p2p

import (
	"encoding/hex"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/peerd/peerd/internal/core/address"
	"github.com/peerd/peerd/internal/core/step"
)

// Multicast would leave this machine, so the rest is tested in network namespaces.

var testLAN = address.LAN{
	Addrs:   address.ParseAll([]string{"192.0.2.1:7650"}),
	Subnets: []netip.Prefix{netip.MustParsePrefix("192.0.2.1/24"), netip.MustParsePrefix("2001:db8::1/64")},
}

func TestEachClusterHasItsOwnServiceName(t *testing.T) {
	a, b := newCluster(t).Cluster, newCluster(t).Cluster
	name := mdnsService(a)
	if !regexp.MustCompile(`^_[a-z][a-z0-9]{14}\._udp$`).MatchString(name) || name == mdnsService(b) {
		t.Errorf("two clusters are called %s and %s", name, mdnsService(b))
	}
	if strings.Contains(name, hex.EncodeToString(a.ID[:4])) {
		t.Errorf("%s shows the cluster's id", name)
	}
}

func TestOnlyNewcomersOnTheLANAreDialled(t *testing.T) {
	view := &step.View{Members: []step.Member{{Live: true, Addrs: []string{"192.0.2.2"}}, {Addrs: []string{"192.0.2.3"}}}}
	got := newcomers([]string{
		"addr=192.0.2.1:7650", "addr=192.0.2.2:7650", // this member, and a live one
		"addr=198.51.100.1:7650", "addr=127.0.0.1:7650", "addr=name.test:7650", "addr=192.0.2.4:0", "192.0.2.5:7650", "addr=",
		"addr=192.0.2.3:7650", "addr=192.0.2.3:7650", "addr=192.0.2.1:7651", "addr=/ip6/2001:db8::2/udp/7650/quic-v1",
	}, testLAN, view)
	if want := []string{"192.0.2.3:7650", "192.0.2.1:7651", "/ip6/2001:db8::2/udp/7650/quic-v1"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func FuzzMDNSAnswer(f *testing.F) {
	for _, seed := range []string{"192.0.2.3:7650", "[2001:db8::2]:7650", "/ip4/192.0.2.3/tcp/7650", "/dns/name.test/udp/1/quic-v1"} {
		f.Add(mdnsKey + seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		for _, chosen := range newcomers([]string{text}, testLAN, nil) {
			if a, err := address.Parse(chosen); err != nil || !testLAN.Contains(a) || len(a.Multiaddrs()) == 0 {
				t.Errorf("%q leads to %q (%v)", text, chosen, err)
			}
		}
	})
}
