package address

import (
	"net"
	"net/netip"
	"slices"
	"strings"
)

// localBridges are name prefixes of interfaces that lead only to this machine's
// containers and virtual machines. Every Docker host has the same address there.
var localBridges = []string{"docker", "br-", "virbr", "podman", "cni"}

// Reachable returns the addresses at which others can dial a member that listens
// on listen. A wildcard becomes the addresses of the interfaces that lead off
// the machine or, if there are none, loopback.
func Reachable(listen []Address) []string {
	var merged []Address
	for _, l := range listen {
		for _, a := range l.expand() {
			i := slices.IndexFunc(merged, func(b Address) bool { return a.Host == b.Host && a.Port == b.Port })
			if i < 0 {
				merged = append(merged, a)
			} else {
				merged[i].TCP, merged[i].QUIC = merged[i].TCP || a.TCP, merged[i].QUIC || a.QUIC
			}
		}
	}
	loopback := func(a Address) bool { ip, _ := netip.ParseAddr(a.Host); return ip.IsLoopback() }
	if slices.ContainsFunc(listen, Address.Wildcard) && slices.ContainsFunc(merged, func(a Address) bool { return !loopback(a) }) {
		merged = slices.DeleteFunc(merged, loopback)
	}
	texts := make([]string, len(merged))
	for i, a := range merged {
		texts[i] = a.String()
	}
	return texts
}

func (a Address) expand() []Address {
	if !a.Wildcard() {
		return []Address{a}
	}
	family, _ := netip.ParseAddr(a.Host)
	var all []Address
	for _, ip := range interfaceAddrs() {
		if a.Host == "" || family.Is4() == ip.Is4() {
			all = append(all, a.At(ip))
		}
	}
	return all
}

func interfaceAddrs() (ips []netip.Addr) {
	interfaces, _ := net.Interfaces() // on failure there is nothing to announce
	for _, iface := range interfaces {
		isBridge := func(prefix string) bool { return strings.HasPrefix(iface.Name, prefix) }
		if iface.Flags&net.FlagUp == 0 || slices.ContainsFunc(localBridges, isBridge) {
			continue
		}
		for _, subnet := range subnetsOf(iface) {
			ips = append(ips, subnet.Addr())
		}
	}
	return ips
}
