package main

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"log"
	"os/exec"
	"strings"
	"sync/atomic"
)

// The LAN is a bridge in the harness's private network namespace. Each worker has
// a namespace too, and a veth pair that leads to the bridge. No namespace has a
// name, so the kernel removes it all when the processes end, however they end.

// lanDevice is a worker's end of its pair.
const lanDevice = "eth0"

func lanHost(member int) string { return fmt.Sprintf("10.0.%d.%d", member/250, member%250+1) }

// sentBytes is how much this worker has sent to the LAN, headers included.
func sentBytes() (float64, error) {
	const transmitted = 8
	return numberAfter("/proc/net/dev", lanDevice+":", transmitted)
}

// Link is the limit on each direction of one member's link.
type Link struct {
	Kbit, BucketBytes, QueueMillis int
	// Cubic replaces the machine's own congestion control.
	Cubic bool
}

func newLink(t tuning, kbit int) *Link {
	// A bucket must hold a whole frame. With two, a late timer costs no bandwidth.
	const least = 2 * 1514
	bucket := cmp.Or(t["lan.bucket_kib"]<<10, 16<<10*kbit/20_000)
	return &Link{Kbit: kbit, BucketBytes: max(bucket, least), QueueMillis: t["lan.queue_ms"], Cubic: t["lan.cubic"] > 0}
}

// limit slows what leaves by a device.
func (l *Link) limit(device string) error {
	return configure("tc", fmt.Sprintf("qdisc add dev %s root tbf rate %dkbit burst %d latency %dms", device, l.Kbit, l.BucketBytes, l.QueueMillis))
}

// raise sets up a worker's own end, which is its uplink.
func (l *Link) raise(member int) error {
	commands := []string{"link set lo up", fmt.Sprintf("address add %s/16 dev %s", lanHost(member), lanDevice), "link set " + lanDevice + " up"}
	if l.Cubic {
		commands = append(commands, "route replace 10.0.0.0/16 dev "+lanDevice+" congctl cubic")
	}
	if err := configure("ip", commands...); err != nil {
		return err
	}
	return l.limit(lanDevice)
}

// bridge is one cluster's switch.
type bridge struct{ name string }

// devices numbers the harness's devices. A name is never used again, because the
// kernel takes a while to remove the pair of a worker that has ended.
var devices atomic.Int64

func newBridge() (*bridge, error) {
	if !isolated() {
		return nil, errors.New("the LAN needs network namespaces, and this system grants none: run as root, or allow unprivileged user namespaces")
	}
	b := &bridge{name: fmt.Sprint("lan", devices.Add(1))}
	if err := configure("ip", "link add "+b.name+" up type bridge"); err != nil {
		return nil, err
	}
	return b, nil
}

// plug joins a process's namespace to the bridge, and limits its downlink.
func (b *bridge) plug(pid int, link *Link) error {
	port := fmt.Sprint("port", devices.Add(1))
	if err := configure("ip",
		fmt.Sprintf("link add %s mtu 1500 type veth peer name %s mtu 1500 netns %d", port, lanDevice, pid),
		fmt.Sprintf("link set %s master %s up", port, b.name)); err != nil {
		return err
	}
	return link.limit(port)
}

func (b *bridge) remove() {
	if err := configure("ip", "link delete "+b.name); err != nil {
		log.Print(err)
	}
}

// configure gives commands to ip or tc, in this process's namespace.
func configure(tool string, commands ...string) error {
	cmd := exec.Command(tool, "-batch", "-")
	cmd.Stdin = strings.NewReader(strings.Join(commands, "\n") + "\n")
	output, err := cmd.CombinedOutput()
	if errors.Is(err, exec.ErrNotFound) {
		return fmt.Errorf("the LAN needs %s on the PATH: it comes with iproute2, often in /usr/sbin", tool)
	} else if err != nil {
		return fmt.Errorf("the LAN needs a kernel with bridge, veth and tbf: %s %q: %w: %s", tool, commands, err, bytes.TrimSpace(output))
	}
	return nil
}
