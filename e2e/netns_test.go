//go:build netns

package e2e

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/peerd/peerd/api"
	"github.com/peerd/peerd/node"
)

// site is a test's own network. Its namespaces have no link to this machine's, and
// no name: they last as long as the test's processes, so none can be left behind.
type site struct {
	t   *testing.T
	ctx context.Context
	// transport is the only one that the machines' firewalls let through.
	transport, overlay string
	lan                *box
}

// box is a machine, or a switch: a network namespace with its own /etc/hosts.
type box struct {
	t     *testing.T
	pid   int
	hosts string
	ports int
}

// eachSite runs a test over each transport, and on each overlay.
func eachSite(t *testing.T, test func(*testing.T, *site)) {
	t.Parallel()
	onSite(t, "tcp", "expander", test)
	onSite(t, "quic", "debruijn", test)
}

func onSite(t *testing.T, transport, overlay string, test func(*testing.T, *site)) {
	t.Run(transport+"-"+overlay, func(t *testing.T) {
		t.Parallel()
		test(t, newSite(t, transport, overlay))
	})
}

func newSite(t *testing.T, transport, overlay string) *site {
	// Nothing needs cleaning up after an interrupt.
	return &site{t, t.Context(), transport, overlay, newSwitch(t)}
}

func newBox(t *testing.T) *box {
	holder := exec.Command("cat")
	holder.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNET | syscall.CLONE_NEWNS}
	stdin, err := holder.StdinPipe()
	check(t, err)
	if err := holder.Start(); err != nil {
		t.Fatalf("making a network namespace, which needs root: %v", err)
	}
	t.Cleanup(func() { _, _ = stdin.Close(), holder.Wait() })
	b := &box{t: t, pid: holder.Process.Pid, hosts: writeFile(t, nil)}
	b.shell("ip link set lo up; mount --bind %s /etc/hosts; mount --bind %s /etc/resolv.conf", b.hosts, writeFile(t, []byte("nameserver 127.0.0.1\n")))
	return b
}

func newSwitch(t *testing.T) *box {
	b := newBox(t)
	b.shell("ip link add switch up type bridge mcast_snooping 0")
	return b
}

func (b *box) command(args ...string) *exec.Cmd {
	return exec.Command("nsenter", append([]string{"--target", strconv.Itoa(b.pid), "--net", "--mount"}, args...)...)
}

func (b *box) shell(format string, args ...any) string {
	b.t.Helper()
	return output(b.t, b.command("sh", "-ec", fmt.Sprintf(format, args...)))
}

// plug connects a new interface to a switch.
func (b *box) plug(iface string, hub *box, ips ...string) {
	hub.ports++
	hub.shell("ip link add port%d up master switch type veth peer name %s netns %d", hub.ports, iface, b.pid)
	b.readdress(iface, ips...)
}

// readdress replaces an interface's addresses. As a machine does when it boots or
// gets a lease, it tells its neighbors.
func (b *box) readdress(iface string, ips ...string) {
	script := fmt.Sprintf("echo 1 >/proc/sys/net/ipv4/conf/%[1]s/arp_notify; ip link set %[1]s down; ip addr flush dev %[1]s", iface)
	for _, ip := range ips {
		if strings.Contains(ip, ":") {
			script += fmt.Sprintf("; ip addr add %s/64 dev %s nodad", ip, iface)
		} else {
			script += fmt.Sprintf("; ip addr add %s/24 dev %s", ip, iface)
		}
	}
	b.shell("%s; ip link set %s up", script, iface)
}

// counted is how many packets have met the counter in a firewall table.
func (b *box) counted(table string) int {
	_, after, _ := strings.Cut(b.shell("nft list table inet %s", table), "counter packets ")
	packets, err := strconv.Atoi(strings.Fields(after)[0])
	check(b.t, err)
	return packets
}

// The addresses come from the ranges for documentation.
func ip4(host int) string { return fmt.Sprint("192.0.2.", host) }
func ip6(host int) string { return fmt.Sprint("2001:db8::", host) }

// machine adds a machine to the LAN.
func (s *site) machine(ips ...string) *box { return s.machineOn(s.lan, ips...) }

func (s *site) machineOn(hub *box, ips ...string) *box {
	b := newBox(s.t)
	b.plug("eth0", hub, ips...)
	other := map[string]string{"tcp": "udp dport != { 53, 5353 } drop", "quic": "meta l4proto tcp drop"}
	firewall(s.t, b.pid, "transport", other[s.transport])
	return b
}

// resident is a peerd on a machine.
type resident struct {
	*box
	name, home string
	flags      []string
	process    *exec.Cmd
}

// lanCluster is a cluster on a site. Its members are called after its prefix.
type lanCluster struct {
	*fleet
	site    *site
	prefix  string
	daemons []*resident
}

// found starts a cluster, and returns once its founder is ready.
func (s *site) found(prefix string, on *box, flags ...string) *lanCluster {
	c := &lanCluster{fleet: newFleet(s.ctx, s.t), site: s, prefix: prefix}
	founder := c.add(on, flags...)
	peerctl(s.t, "--home", founder.home, "init", "--overlay", s.overlay).ok(s.t)
	founder.start()
	c.awaitOverlay(founder.name)
	return c
}

// invite returns a reusable token with the founder's addresses, or the given ones.
func (c *lanCluster) invite(join ...string) string {
	token, err := c.clients[c.daemons[0].name].Invite(c.ctx, node.Invitation{Reusable: true, Join: join})
	check(c.t, err)
	return token
}

func (c *lanCluster) join(on *box, token string, flags ...string) *resident {
	d := c.add(on, append(flags, "--token", token)...)
	d.start()
	return d
}

// grow adds members until there are n, each on a machine of its own.
func (c *lanCluster) grow(n int, ip func(host int) string) {
	token := c.invite()
	for len(c.daemons) < n {
		c.join(c.site.machine(ip(len(c.daemons)+1)), token)
	}
	c.awaitOverlay(c.names()...)
}

// promote makes the first four members the replicas.
func (c *lanCluster) promote() {
	for _, d := range c.daemons[1:4] {
		_, err := c.clients[c.daemons[0].name].AddReplica(c.ctx, d.name, patience)
		check(c.t, err)
	}
}

func (c *lanCluster) add(on *box, flags ...string) *resident {
	d := &resident{box: on, name: fmt.Sprint(c.prefix, len(c.daemons)), home: c.t.TempDir()}
	d.flags = slices.Concat([]string{"--home", d.home, "--name", d.name, "--set", "transport=" + c.site.transport}, flags)
	c.daemons, c.clients[d.name] = append(c.daemons, d), api.NewClient(d.home)
	c.t.Cleanup(func() {
		d.kill()
		raw, _ := os.ReadFile(d.logPath())
		if log := string(raw); strings.Contains(log, "\ngoroutine ") {
			c.t.Errorf("%s crashed:\n%s", d.name, log)
		} else if c.t.Failed() {
			c.t.Logf("the end of %s's log:\n%s", d.name, log[max(0, len(log)-1200):])
		}
	})
	return d
}

func (d *resident) logPath() string { return filepath.Join(d.home, "peerd.log") }

func (d *resident) start(flags ...string) {
	program, err := filepath.Abs(filepath.Join(bin, "peerd"))
	check(d.t, err)
	log, err := os.OpenFile(d.logPath(), os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o600)
	check(d.t, err)
	defer func() { _ = log.Close() }()
	d.process = d.command(slices.Concat([]string{program}, d.flags, flags)...)
	d.process.Env, d.process.Stderr = []string{}, log
	d.process.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	check(d.t, d.process.Start())
}

func (d *resident) kill() {
	if d.process != nil {
		_, _ = d.process.Process.Kill(), d.process.Wait()
		d.process = nil
	}
}
