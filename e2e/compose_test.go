//go:build docker

package e2e

import (
	"context"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/peerd/peerd/api"
	"github.com/peerd/peerd/node"
)

const composeMembers = 8

var composeReplicas = []string{"replica0", "replica1", "replica2", "replica3"}

// Docker would pass a stopped container's name on to this machine's resolver.
const noOutsideDNS = `services:
  replica0: &sealed {dns: 127.0.0.1}
  replica1: *sealed
  replica2: *sealed
  replica3: *sealed
  member: *sealed
`

// project is deploy/compose.yaml, running under a name of its own.
type project struct {
	*fleet
	name       string
	env        []string
	containers map[string]container
}

// container is the part of `docker inspect` that the test reads.
type container struct {
	ID    string
	State struct {
		Pid    int
		Health struct{ Status string }
	}
	Config          struct{ User string }
	Mounts          []struct{ Source, Destination string }
	NetworkSettings struct {
		Networks map[string]struct{ IPAddress string }
	}
}

func (c container) ip() (ip string) {
	for _, network := range c.NetworkSettings.Networks {
		ip = network.IPAddress
	}
	return ip
}

// untilInterrupt ends on Ctrl-C, or shortly before the tests' timeout: either
// would otherwise skip the cleanups. So would SIGPIPE, once `go test` is gone.
func untilInterrupt(t *testing.T) context.Context {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGPIPE)
	t.Cleanup(stop)
	if deadline, ok := t.Deadline(); ok {
		ctx, stop = context.WithDeadline(ctx, deadline.Add(-patience))
		t.Cleanup(stop)
	}
	return ctx
}

func TestCompose(t *testing.T) {
	ctx, image := untilInterrupt(t), fmt.Sprint("peerd-test:", os.Getpid())
	t.Cleanup(func() { _ = exec.Command("docker", "image", "rm", image).Run() }) // it may not have been built
	output(t, exec.CommandContext(ctx, "make", "-C", "..", "image", "IMAGE="+image))
	for _, overlay := range []string{"expander", "debruijn"} {
		t.Run(overlay, func(t *testing.T) {
			t.Parallel()
			p := newProject(ctx, t, image, overlay)
			for _, stage := range []func(){p.begin, p.partition, p.healthy, p.pause, p.killPrimary, p.recreate, p.rollingRestart} {
				stage()
				p.awaitWhole("replica2", p.members()[0])
			}
		})
	}
}

func newProject(ctx context.Context, t *testing.T, image, overlay string) *project {
	name, override := fmt.Sprintf("peerd-test-%d-%s", os.Getpid(), overlay), filepath.Join(t.TempDir(), "sealed.yaml")
	check(t, os.WriteFile(override, []byte(noOutsideDNS), 0o600))
	p := &project{fleet: newFleet(ctx, t), name: name, env: append(os.Environ(), "IMAGE="+image, "OVERLAY="+overlay, "MEMBERS=",
		"COMPOSE_PROJECT_NAME="+name, "COMPOSE_FILE=../deploy/compose.yaml:"+override, "COMPOSE_HTTP_TIMEOUT=300")}
	t.Cleanup(p.remove)
	p.script("env", fmt.Sprint("MEMBERS=", composeMembers), "../deploy/compose-up.sh")
	p.inspect()
	if got := p.status("replica0"); got.Overlay != overlay || len(got.PBFT.Replicas) != 4 || len(p.containers) != 4+composeMembers {
		t.Fatalf("%d containers on the %s overlay, with the replicas %v", len(p.containers), got.Overlay, got.PBFT.Replicas)
	}
	return p
}

// list finds the project's containers, volumes or networks by their label.
func (p *project) list(kind string, flags ...string) []string {
	return strings.Fields(p.docker(append([]string{kind, "ls", "--quiet", "--filter", "label=com.docker.compose.project=" + p.name}, flags...)...))
}

// remove deletes what the project made, whatever state it is in.
func (p *project) remove() {
	p.ctx = context.WithoutCancel(p.ctx)
	containers := p.list("container", "--all")
	if p.t.Failed() && len(containers) > 0 {
		logs, _ := p.command("../deploy/compose.sh", "logs", "--no-color", "--tail", "15").CombinedOutput()
		p.t.Logf("%s", logs)
	}
	if len(containers) > 0 {
		p.docker(append([]string{"rm", "--force", "--volumes"}, containers...)...)
	}
	for _, kind := range []string{"volume", "network"} {
		if made := p.list(kind); len(made) > 0 {
			p.docker(append([]string{kind, "rm"}, made...)...)
		}
	}
}

// command runs in a process group of its own. Ctrl-C thus spares the cleanup, and
// an interrupted script stops together with its children.
func (p *project) command(args ...string) *exec.Cmd {
	cmd := exec.CommandContext(p.ctx, args[0], args[1:]...)
	cmd.Env, cmd.SysProcAttr, cmd.WaitDelay = p.env, &syscall.SysProcAttr{Setpgid: true}, patience
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGINT) }
	return cmd
}

func (p *project) script(args ...string) string {
	p.t.Helper()
	return output(p.t, p.command(args...))
}

func (p *project) docker(args ...string) string {
	p.t.Helper()
	return p.script(append([]string{"docker"}, args...)...)
}

func (p *project) compose(args ...string) {
	p.t.Helper()
	p.script(append([]string{"../deploy/compose.sh"}, args...)...)
}

// inspect learns the containers, by the names of their members.
func (p *project) inspect() {
	p.t.Helper()
	ids := p.list("container")
	p.containers = map[string]container{}
	for _, c := range decode[[]container](p.t, p.docker(append([]string{"inspect"}, ids...)...)) {
		home := slices.IndexFunc(c.Mounts, func(m struct{ Source, Destination string }) bool { return m.Destination == "/var/lib/peerd" })
		client := api.NewClient(c.Mounts[home].Source)
		eventually(p.t, func() error {
			check(p.t, context.Cause(p.ctx))
			s, err := client.Status(p.ctx)
			if err == nil {
				p.containers[s.Name], p.clients[s.Name] = c, client
			}
			return err
		})
	}
}

// members lists those that are not replicas.
func (p *project) members() []string { return p.without(composeReplicas...) }

// begin checks what docs/compose.md promises of a new cluster.
func (p *project) begin() {
	p.t.Log("a new cluster")
	for name, c := range p.containers {
		for _, mount := range c.Mounts {
			if _, err := os.Stat(filepath.Join(mount.Source, "authority.key")); err == nil && name != "replica0" {
				p.t.Errorf("%s can read the authority's key", name)
			}
		}
		if c.Config.User != "65532:65532" {
			p.t.Errorf("%s runs as %q", name, c.Config.User)
		}
	}
	p.compose("exec", "-T", "replica1", "peerctl", "broadcast", "hello")
	p.accepted = append(p.accepted, "hello")

	before := p.containers
	p.script("../deploy/compose-up.sh")
	p.inspect()
	for name, c := range before {
		if p.containers[name].State.Pid != c.State.Pid {
			p.t.Fatalf("a second compose-up disturbed %s", name)
		}
	}
	for _, name := range p.names() {
		p.send(name)
	}
}

func (p *project) partition() {
	p.t.Log("a partition")
	minority := append(p.members()[:4], "replica3")
	majority := p.without(minority...)
	cut := func(side, from []string) {
		var ips []string
		for _, name := range from {
			ips = append(ips, p.containers[name].ip())
		}
		for _, name := range side {
			firewall(p.t, p.containers[name].State.Pid, "partition", dropFrom(ips))
		}
	}
	cut(minority, majority)
	cut(majority, minority)
	p.awaitOverlay(majority...)
	p.awaitProblem(minority[0], "no quorum")
	p.send(majority[0])
	p.awaitAgreement(majority...)
	p.send(minority[0], node.Signed)
	for _, c := range p.containers {
		firewall(p.t, c.State.Pid, "partition")
	}
}

func (p *project) healthy() {
	p.await("every container is healthy", func() error {
		p.inspect()
		for name, c := range p.containers {
			if c.State.Health.Status != "healthy" {
				return fmt.Errorf("%s is %s", name, c.State.Health.Status)
			}
		}
		return nil
	})
}

func (p *project) pause() {
	p.t.Log("a paused replica")
	p.docker("pause", p.containers["replica1"].ID)
	p.send(p.members()[1])
	p.awaitOverlay(p.without("replica1")...)
	p.send(p.members()[2])
	p.docker("unpause", p.containers["replica1"].ID)
}

func (p *project) killPrimary() {
	witness := p.members()[3]
	primary := p.status(witness).PBFT.Primary
	p.t.Logf("the primary, %s, killed", primary)
	p.docker("kill", p.containers[primary].ID)
	began := time.Now()
	p.send(witness, node.Ordered, node.Reliable, node.Signed)
	p.t.Logf("%8v  commits resume", time.Since(began).Round(time.Millisecond))
	p.awaitAgreement(p.without(primary)...)
	p.docker("start", p.containers[primary].ID)
}

// recreate relies on Docker handing out the lowest free address: two containers
// come back in the order that makes them trade theirs.
func (p *project) recreate() {
	p.t.Log("a replica recreated on a new address")
	p.inspect()
	old, other := p.containers["replica2"], p.containers[p.members()[4]]
	p.docker("stop", old.ID, other.ID)
	p.docker("rm", old.ID)
	p.send("replica3")
	steps := []func(){func() { p.docker("start", other.ID) }, func() { p.compose("up", "-d", "--no-deps", "replica2") }}
	if netip.MustParseAddr(other.ip()).Less(netip.MustParseAddr(old.ip())) {
		slices.Reverse(steps)
	}
	for _, step := range steps {
		step()
	}
	if p.inspect(); p.containers["replica2"].ip() == old.ip() {
		p.t.Fatalf("replica2 is at %s again", old.ip())
	}
}

func (p *project) rollingRestart() {
	p.t.Log("a rolling restart")
	for _, name := range p.names() {
		p.docker("stop", p.containers[name].ID)
		p.send(p.without(name)[0])
		p.docker("start", p.containers[name].ID)
		p.await(name+" is back", func() error { return p.clients[name].Ready(p.ctx, "") })
		p.send(name)
	}
}
