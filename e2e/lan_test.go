//go:build netns

package e2e

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/peerd/peerd/config"
	"github.com/peerd/peerd/node"
)

// A partition of 10 s outlasts the heartbeats, and one of 50 s the connections too.
func TestLANPartitionHeals(t *testing.T) {
	eachSite(t, func(t *testing.T, s *site) {
		c := s.found("m", s.machine(ip4(1)))
		c.grow(7, ip4)
		c.promote()
		for _, length := range []time.Duration{10 * time.Second, 50 * time.Second} {
			// The first four have three replicas, and so the quorum.
			c.awaitWhole("m6")
			for i, d := range c.daemons {
				others := []string{ip4(4), ip4(6), ip4(7)}
				if slices.Contains(others, ip4(i+1)) {
					others = []string{ip4(1), ip4(2), ip4(3), ip4(5)}
				}
				firewall(t, d.pid, "partition", dropFrom(others))
			}
			over := time.After(length)
			c.send("m6", node.Signed)
			c.send("m4", node.Signed)
			if length > 10*time.Second {
				c.awaitProblem("m6", "no quorum")
				c.send("m4")
			}
			<-over
			for _, d := range c.daemons {
				firewall(t, d.pid, "partition")
			}
		}
		c.awaitWhole("m3", "m6")
	})
}

func TestLANWithPacketLoss(t *testing.T) {
	eachSite(t, func(t *testing.T, s *site) {
		lossy := func(host int) *box {
			b := s.machine(ip4(host))
			firewall(t, b.pid, "loss", "numgen random mod 100 < 5 counter drop")
			return b
		}
		c := s.found("m", lossy(1))
		token := c.invite()
		for host := 2; host <= 8; host++ {
			c.join(lossy(host), token)
		}
		c.awaitOverlay(c.names()...)
		c.promote()
		c.awaitWhole(c.names()...)
		large := strings.Repeat("a large payload ", 1<<16)
		peerctl(t, "--home", c.daemons[7].home, "broadcast", "--wait", "--timeout", patience.String(), "--file", writeFile(t, []byte(large))).ok(t)
		if c.daemons[0].counted("loss") == 0 {
			t.Error("no packet was lost")
		}
	})
}

// addresslessToken is a token that names nobody to contact.
func addresslessToken(c *lanCluster) string {
	token, err := node.Invite(config.Config{Home: c.daemons[0].home}, node.Invitation{Reusable: true})
	check(c.t, err)
	return token
}

func TestLANByMDNSAlone(t *testing.T) {
	t.Parallel()
	for name, ips := range map[string]func(int) []string{
		"dual stack": func(host int) []string { return []string{ip4(host), ip6(host)} },
		"IPv6 off":   func(host int) []string { return []string{ip4(host)} },
		"IPv6 only":  func(host int) []string { return []string{ip6(host)} },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newSite(t, "tcp", "expander")
			if name == "dual stack" {
				s.transport, s.overlay = "quic", "debruijn"
			}
			machine := func(host int) *box {
				b := s.machine(ips(host)...)
				if name == "IPv6 off" {
					b.shell("echo 1 >/proc/sys/net/ipv6/conf/all/disable_ipv6")
				}
				return b
			}
			c := s.found("m", machine(1), "--mdns")
			for host := 2; host <= 4; host++ {
				c.join(machine(host), addresslessToken(c), "--mdns")
			}
			c.awaitWhole("m3")

			// With every address new, what the members have on disk is of no use.
			for _, d := range c.daemons {
				d.kill()
			}
			for i, d := range c.daemons {
				d.readdress("eth0", ips(100+i)...)
				d.start()
			}
			c.awaitWhole("m2")
			awaitQuiet(c)
		})
	}
}

// awaitQuiet waits until no multicast has come for longer than a lone member pauses.
func awaitQuiet(c *lanCluster) {
	c.awaitStatus("mDNS only answers", c.names(), func(s node.Status) bool { return s.MDNS == "answering" })
	firewall(c.t, c.daemons[0].pid, "mdns", "udp dport 5353 counter")
	packets, changed := 0, time.Now()
	c.await("10 s without multicast", func() error {
		if now := c.daemons[0].counted("mdns"); now != packets {
			packets, changed = now, time.Now()
		}
		if time.Since(changed) < 10*time.Second {
			return fmt.Errorf("%d packets so far", packets)
		}
		return nil
	})
}

func TestLANStatusSaysWhyMDNSFindsNobody(t *testing.T) {
	t.Parallel()
	s := newSite(t, "tcp", "expander")
	c := s.found("m", s.machine(ip4(1)), "--mdns")
	founder := c.daemons[0]
	late := c.join(s.machine(), addresslessToken(c), "--mdns")
	c.awaitProblem("m1", "mDNS does not work", "no interface")
	// It must be the joiner that is deaf: a founder announces itself unasked.
	firewall(t, late.pid, "deaf", "udp dport 5353 drop")
	firewall(t, late.pid, "closed", "tcp dport 7650 drop") // or the founder would find it
	firewall(t, founder.pid, "closed", "tcp dport 7650 reject with tcp reset")
	late.readdress("eth0", ip4(2))
	c.awaitProblem("m1", "mDNS: nobody new answers")
	firewall(t, late.pid, "deaf")
	c.awaitProblem("m1", "mDNS: a member answers", ip4(1), "refused")
	firewall(t, founder.pid, "closed")
	c.awaitWhole("m1")
}

// This one runs alone, as it keeps the processors busy.
func TestLANWithManyBehindOneAddress(t *testing.T) {
	for _, transport := range []string{"tcp", "quic"} {
		t.Run(transport, func(t *testing.T) {
			s := newSite(t, transport, "expander")
			c := s.found("m", s.machine(ip4(1)))
			crowded, token := s.machine(ip4(2)), c.invite()
			for i := range 32 {
				c.join(crowded, token, "--listen", fmt.Sprint(":", 7700+i))
			}
			c.awaitWhole("m32")
			for _, d := range c.daemons {
				if log, _ := os.ReadFile(d.logPath()); strings.Contains(string(log), "over a limit") {
					t.Errorf("%s met a limit on connections:\n%s", d.name, log)
				}
			}
		})
	}
}

// libp2p by default allows 8 connections from one IPv6 /56.
func TestLANOnOneIPv6Subnet(t *testing.T) {
	eachSite(t, func(_ *testing.T, s *site) {
		c := s.found("m", s.machine(ip6(1)))
		c.grow(12, ip6)
		c.awaitWhole("m11")
	})
}

func TestLANThroughAPublishedPort(t *testing.T) {
	eachSite(t, func(t *testing.T, s *site) {
		const inner, gatewayInside, published = "198.51.100.2", "198.51.100.1", "192.0.2.1:17650"
		private, gateway := newSwitch(t), s.machine(ip4(1))
		gateway.plug("eth1", private, gatewayInside)
		gateway.shell(`echo 1 >/proc/sys/net/ipv4/ip_forward; nft 'table ip nat {
			chain publish { type nat hook prerouting priority -100; meta l4proto { tcp, udp } th dport 17650 dnat to %s:7650; }
			chain hide { type nat hook postrouting priority 100; oifname eth0 masquerade; }
		}'`, inner)
		hidden := s.machineOn(private, inner)
		hidden.shell("ip route add 192.0.2.0/24 via %s", gatewayInside)
		hidden.shell("ip link add docker0 up type bridge; ip addr add 203.0.113.1/24 dev docker0")

		c := s.found("m", hidden)
		if got := c.status("m0").Addresses; !slices.Equal(got, []string{inner + ":7650"}) {
			t.Errorf("the founder gives out %q", got)
		}
		first := c.join(s.machine(ip4(2)), c.invite())
		c.awaitProblem("m1", "tried", "/ip4/"+inner+"/tcp/7650", "/ip4/"+inner+"/udp/7650/quic-v1")

		c.daemons[0].kill()
		c.daemons[0].start("--announce", published)
		c.awaitOverlay("m0")
		token := c.invite()
		first.kill()
		first.start("--token", token)
		c.join(s.machine(ip4(3)), token)
		c.awaitWhole("m0", "m2")
	})
}

func TestLANMemberMovesToANewAddress(t *testing.T) {
	eachSite(t, func(_ *testing.T, s *site) {
		c := s.found("m", s.machine(ip4(1)))
		c.grow(4, ip4)
		listed := func(name, ip string) {
			c.await(name+" is listed at "+ip, func() error {
				members, err := c.clients["m3"].Members(c.ctx)
				if !slices.ContainsFunc(members, func(m node.Member) bool { return m.Name == name && slices.Equal(m.Addresses, []string{ip + ":7650"}) }) {
					return errors.Join(err, fmt.Errorf("m3 lists %+v", members))
				}
				return nil
			})
		}
		// The founder has no join address to fall back on.
		c.daemons[0].kill()
		c.daemons[0].readdress("eth0", ip4(101))
		c.daemons[0].start()
		listed("m0", ip4(101))
		c.awaitWhole("m0", "m3")

		// A new lease, with no restart.
		c.daemons[1].readdress("eth0", ip4(102))
		listed("m1", ip4(102))
		c.awaitWhole("m1")
	})
}

func TestLANJoinNameAppearsLateAndMoves(t *testing.T) {
	eachSite(t, func(t *testing.T, s *site) {
		c := s.found("m", s.machine(ip4(1)))
		founder, joiner := c.daemons[0], c.join(s.machine(ip4(2)), c.invite("seed.test"))
		point := func(ips ...string) {
			check(t, os.WriteFile(joiner.hosts, []byte(strings.Join(ips, " seed.test\n")+" seed.test\n"), 0o600))
		}
		c.awaitProblem("m1", "join address seed.test")
		point(ip4(1))
		c.awaitWhole("m1")

		// The founder cannot dial out, so only the name leads back to it.
		founder.kill()
		founder.readdress("eth0", ip4(101))
		firewall(t, joiner.pid, "closed", "ip saddr "+ip4(101)+" ct state new drop")
		founder.start()
		c.awaitProblem("m1", "cut off")
		point(ip4(1), ip4(101))
		c.awaitWhole("m1")
	})
}

func TestLANTwoClustersAndARecycledAddress(t *testing.T) {
	eachSite(t, func(t *testing.T, s *site) {
		a, b := s.found("a", s.machine(ip4(1)), "--mdns"), s.found("b", s.machine(ip4(11)), "--mdns")
		a.join(s.machine(ip4(2)), addresslessToken(a), "--mdns")
		a.join(s.machine(ip4(3)), a.invite(ip4(2)))
		b.join(s.machine(ip4(12)), addresslessToken(b), "--mdns")
		a.awaitWhole("a2")
		b.awaitWhole("b1")

		// a1's address, which is also a2's join address, passes to a member of b.
		gone := a.daemons[1]
		gone.kill()
		b.join(gone.box, b.invite(), "--mdns")
		b.await("b2 turns a's members away", func() error {
			if s, err := b.clients["b2"].Status(b.ctx); err != nil || s.Counters["connections_refused"] == 0 {
				return errors.Join(err, errors.New("none has come"))
			}
			return nil
		})
		a.send("a0")
		gone.box = s.machine(ip4(4))
		gone.start()
		a.awaitWhole("a1")
		b.awaitWhole("b2")
		for _, c := range []*lanCluster{a, b} {
			for _, name := range c.names() {
				if texts, _, err := c.delivered(name); err != nil || len(texts) != len(c.accepted) {
					t.Errorf("%s delivered %q, and its cluster sent %q (%v)", name, texts, c.accepted, err)
				}
			}
		}
	})
}
