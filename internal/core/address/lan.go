package address

import (
	"net"
	"net/netip"
	"slices"
)

// LAN is where multicast can find a member.
type LAN struct {
	// Interfaces carry multicast, and the member listens on them, at Addrs.
	Interfaces []net.Interface
	Addrs      []Address
	// Subnets are those of the Interfaces.
	Subnets []netip.Prefix
}

// FindLAN describes the networks of a member that listens on listen.
func FindLAN(listen []Address) (lan LAN) {
	own := ParseAll(Reachable(listen))
	interfaces, _ := net.Interfaces() // on failure there is no LAN
	for _, iface := range interfaces {
		if iface.Flags&(net.FlagUp|net.FlagMulticast|net.FlagLoopback) != net.FlagUp|net.FlagMulticast {
			continue
		}
		subnets, before := subnetsOf(iface), len(lan.Addrs)
		for _, a := range own {
			if slices.ContainsFunc(subnets, func(p netip.Prefix) bool { return p.Addr().String() == a.Host }) {
				lan.Addrs = append(lan.Addrs, a)
			}
		}
		if len(lan.Addrs) > before {
			lan.Interfaces, lan.Subnets = append(lan.Interfaces, iface), append(lan.Subnets, subnets...)
		}
	}
	return lan
}

// Contains reports whether a is an IP address in one of the subnets.
func (l LAN) Contains(a Address) bool {
	ip, err := netip.ParseAddr(a.Host)
	return err == nil && slices.ContainsFunc(l.Subnets, func(p netip.Prefix) bool { return p.Contains(ip) })
}

// subnetsOf leaves out link-local addresses, which mean nothing without a zone.
func subnetsOf(iface net.Interface) (subnets []netip.Prefix) {
	addrs, _ := iface.Addrs() // on failure it has none
	for _, addr := range addrs {
		if prefix, err := netip.ParsePrefix(addr.String()); err == nil && !prefix.Addr().IsLinkLocalUnicast() {
			subnets = append(subnets, prefix)
		}
	}
	return subnets
}
