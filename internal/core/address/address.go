// Package address reads the network addresses that users write: host:port, which
// stands for both TCP and QUIC, or a multiaddr for one of them.
package address

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	ma "github.com/multiformats/go-multiaddr"
)

// DefaultPort is where a member listens unless told otherwise.
const DefaultPort = 7650

// Address is a host and a port, on one transport or both.
type Address struct {
	// Host is an IP address or a name. Empty means every interface.
	Host      string
	Port      uint16
	TCP, QUIC bool
}

// Parse reads host:port, a host alone, or a multiaddr. A trailing /p2p/ID is
// allowed and not needed.
func Parse(text string) (Address, error) {
	if strings.HasPrefix(text, "/") {
		return parseMultiaddr(text)
	}
	host, port, err := net.SplitHostPort(text)
	if err != nil {
		host, port = strings.Trim(text, "[]"), strconv.Itoa(DefaultPort)
	}
	number, err := strconv.ParseUint(port, 10, 16)
	if _, notIP := netip.ParseAddr(host); err != nil || text == "" || notIP != nil && !isHostName(host) {
		return Address{}, fmt.Errorf("%q is not an address: write host:port, as in 192.0.2.1:%d, or a multiaddr", text, DefaultPort)
	}
	return Address{host, uint16(number), true, true}, nil
}

// ParseAll reads a list of addresses, leaving out any that are malformed.
func ParseAll(texts []string) (all []Address) {
	for _, text := range texts {
		if a, err := Parse(text); err == nil {
			all = append(all, a)
		}
	}
	return all
}

// CheckAll validates a list of at most limit addresses, to dial or to listen on.
func CheckAll(texts []string, limit int, toDial bool) error {
	if len(texts) > limit {
		return fmt.Errorf("at most %d addresses, not %d", limit, len(texts))
	}
	for _, text := range texts {
		a, err := Parse(text)
		if err != nil {
			return err
		}
		if toDial && !a.Dialable() {
			return fmt.Errorf("nobody can dial %q: name a host and a port", text)
		}
	}
	return nil
}

// Dialable reports whether the address names one host and a port.
func (a Address) Dialable() bool { return !a.Wildcard() && a.Port != 0 }

// isHostName also refuses what can only be a mistyped IP address or a bare port.
func isHostName(host string) bool {
	foreign := func(r rune) bool {
		return !strings.ContainsRune("abcdefghijklmnopqrstuvwxyz0123456789.-_", r)
	}
	return host == "" || len(host) <= 253 && strings.Trim(host, "0123456789.") != "" && !strings.ContainsFunc(strings.ToLower(host), foreign)
}

func parseMultiaddr(text string) (Address, error) {
	m, err := ma.NewMultiaddr(text)
	if err != nil {
		return Address{}, fmt.Errorf("%q is not a multiaddr: %w", text, err)
	}
	if last := len(m) - 1; m[last].Code() == ma.P_P2P {
		m = m[:last]
	}
	var a Address
	if len(m) >= 2 && slices.Contains([]int{ma.P_IP4, ma.P_IP6, ma.P_DNS, ma.P_DNS4, ma.P_DNS6}, m[0].Code()) {
		port, _ := strconv.ParseUint(m[1].Value(), 10, 16)
		a = Address{
			Host: m[0].Value(), Port: uint16(port),
			TCP:  len(m) == 2 && m[1].Code() == ma.P_TCP,
			QUIC: len(m) == 3 && m[1].Code() == ma.P_UDP && m[2].Code() == ma.P_QUIC_V1,
		}
	}
	if _, notIP := netip.ParseAddr(a.Host); !a.TCP && !a.QUIC || notIP != nil && !isHostName(a.Host) {
		return Address{}, fmt.Errorf("%q is neither /ip4/HOST/tcp/PORT nor /ip4/HOST/udp/PORT/quic-v1 (ip6 and dns work too)", text)
	}
	return a, nil
}

// Wildcard reports whether the address stands for every interface.
func (a Address) Wildcard() bool {
	ip, err := netip.ParseAddr(a.Host)
	return a.Host == "" || err == nil && ip.IsUnspecified()
}

// At is the same port and transports on another host.
func (a Address) At(ip netip.Addr) Address {
	a.Host = ip.Unmap().WithZone("").String()
	return a
}

// Multiaddrs spells out the address, TCP first.
func (a Address) Multiaddrs() []ma.Multiaddr {
	family := "dns"
	if ip, err := netip.ParseAddr(a.Host); err == nil {
		a, family = a.At(ip), "ip6"
		if ip.Unmap().Is4() {
			family = "ip4"
		}
	}
	var all []ma.Multiaddr
	add := func(wanted bool, format string) {
		if m, err := ma.NewMultiaddr(fmt.Sprintf(format, family, a.Host, a.Port)); wanted && err == nil {
			all = append(all, m)
		}
	}
	add(a.TCP, "/%s/%s/tcp/%d")
	add(a.QUIC, "/%s/%s/udp/%d/quic-v1")
	return all
}

// String is the shortest form that Parse reads back.
func (a Address) String() string {
	if m := a.Multiaddrs(); len(m) == 1 {
		return m[0].String()
	}
	return net.JoinHostPort(a.Host, strconv.Itoa(int(a.Port)))
}
