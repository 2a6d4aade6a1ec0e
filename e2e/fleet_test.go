//go:build docker || netns

package e2e

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/peerd/peerd/api"
	"github.com/peerd/peerd/node"
)

// fleet is a cluster whose members have addresses of their own. The test reaches
// each through the socket in its home, so no fault of the network cuts it off.
type fleet struct {
	t       *testing.T
	ctx     context.Context
	clients map[string]*api.Client
	// accepted holds every text that a member acknowledged.
	accepted []string
}

func newFleet(ctx context.Context, t *testing.T) *fleet {
	return &fleet{t: t, ctx: ctx, clients: map[string]*api.Client{}}
}

func (f *fleet) names() []string { return slices.Sorted(maps.Keys(f.clients)) }

func (f *fleet) without(names ...string) []string {
	return slices.DeleteFunc(f.names(), func(name string) bool { return slices.Contains(names, name) })
}

// await is eventually, with a line in the log.
func (f *fleet) await(what string, holds func() error) {
	f.t.Helper()
	took := eventually(f.t, func() error {
		check(f.t, context.Cause(f.ctx))
		if err := holds(); err != nil {
			return fmt.Errorf("%s: %w", what, err)
		}
		return nil
	})
	f.t.Logf("%8v  %s", took, what)
}

// awaitStatus waits until the status of each of the members passes a check.
func (f *fleet) awaitStatus(what string, names []string, passes func(node.Status) bool) {
	f.t.Helper()
	f.await(what, func() error {
		for _, name := range names {
			s, err := f.clients[name].Status(f.ctx)
			if err != nil {
				return fmt.Errorf("%s: %w", name, err)
			}
			if !passes(s) {
				return fmt.Errorf("%s sees %d members, and has the neighbors %v and the problems %q", name, s.Members, s.Neighbors, s.Problems)
			}
		}
		return nil
	})
}

// awaitOverlay waits until the members are ready, and see each other and nobody else.
func (f *fleet) awaitOverlay(names ...string) {
	f.t.Helper()
	f.awaitStatus(fmt.Sprintf("an overlay of %d", len(names)), names, func(s node.Status) bool { return s.Ready && s.Members == len(names) })
}

// awaitProblem waits until one of a member's problems has all the words.
func (f *fleet) awaitProblem(name string, words ...string) {
	f.t.Helper()
	f.awaitStatus(fmt.Sprintf("%s reports %q", name, words), []string{name}, func(s node.Status) bool {
		return slices.ContainsFunc(s.Problems, func(problem string) bool {
			return !slices.ContainsFunc(words, func(word string) bool { return !strings.Contains(problem, word) })
		})
	})
}

func (f *fleet) status(name string) node.Status {
	f.t.Helper()
	s, err := f.clients[name].Status(f.ctx)
	check(f.t, err)
	return s
}

// send broadcasts a new text under each of the guarantees, or under all three.
func (f *fleet) send(from string, guarantees ...node.Guarantee) {
	f.t.Helper()
	if guarantees == nil {
		guarantees = []node.Guarantee{node.Signed, node.Reliable, node.Ordered}
	}
	for _, g := range guarantees {
		text := fmt.Sprintf("message %d, %s, from %s", len(f.accepted), g, from)
		options := api.BroadcastOptions{Timeout: patience}
		options.Guarantee = g
		if _, err := f.clients[from].Broadcast(f.ctx, options, strings.NewReader(text)); err != nil {
			f.t.Fatalf("%s: %v", text, err)
		}
		f.accepted = append(f.accepted, text)
	}
}

// delivered returns a member's texts, and the positions and ids of its ordered log.
func (f *fleet) delivered(name string) (texts, ordered []string, err error) {
	for entry, err := range f.clients[name].Log(f.ctx, node.LogQuery{}) {
		if err != nil {
			return nil, nil, fmt.Errorf("%s: %w", name, err)
		}
		if entry.Text == nil || slices.Contains(texts, *entry.Text) {
			f.t.Fatalf("%s has a gap, or a message twice, at cursor %d", name, entry.Cursor)
		}
		if texts = append(texts, *entry.Text); entry.Guarantee == node.Ordered {
			ordered = append(ordered, fmt.Sprint(entry.Position, " ", entry.ID, " ", entry.SHA256))
		}
	}
	return texts, ordered, nil
}

// awaitAgreement waits until each of the members has delivered all that was
// acknowledged, once, and their ordered logs are identical.
func (f *fleet) awaitAgreement(names ...string) {
	f.t.Helper()
	f.await(fmt.Sprintf("%d messages at %d members", len(f.accepted), len(names)), func() error {
		var first []string
		for i, name := range names {
			texts, ordered, err := f.delivered(name)
			if err != nil {
				return err
			}
			if at := slices.IndexFunc(f.accepted, func(text string) bool { return !slices.Contains(texts, text) }); at >= 0 {
				return fmt.Errorf("%s lacks %q; its problems: %q", name, f.accepted[at], f.status(name).Problems)
			}
			if i == 0 {
				first = ordered
			}
			if shared := min(len(first), len(ordered)); !slices.Equal(first[:shared], ordered[:shared]) {
				f.t.Fatalf("the ordered logs of %s and %s differ:\n%q\n%q", names[0], name, first, ordered)
			} else if len(first) != len(ordered) {
				return fmt.Errorf("%s has %d ordered messages, and %s has %d", names[0], len(first), name, len(ordered))
			}
		}
		return nil
	})
}

// awaitWhole demands one overlay of all, each listed once, that delivers from each source.
func (f *fleet) awaitWhole(sources ...string) {
	f.t.Helper()
	all := f.names()
	f.awaitOverlay(all...)
	for _, name := range all {
		members, err := f.clients[name].Members(f.ctx)
		if check(f.t, err); len(members) != len(all) {
			f.t.Fatalf("%s lists %d members, not %d: %+v", name, len(members), len(all), members)
		}
	}
	for _, name := range sources {
		f.send(name)
	}
	f.awaitAgreement(all...)
}

// output runs a command that must succeed.
func output(t *testing.T, cmd *exec.Cmd) string {
	t.Helper()
	out, err := cmd.Output()
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		t.Fatalf("%q: %v\n%s%s", cmd.Args, err, out, exit.Stderr)
	}
	check(t, err)
	return strings.TrimSpace(string(out))
}

// firewall replaces one table of rules in the network namespace of a process.
// The rules apply to what arrives there.
func firewall(t *testing.T, pid int, table string, rules ...string) {
	t.Helper()
	cmd := exec.Command("nsenter", "--target", strconv.Itoa(pid), "--net", "nft", "-f", "-")
	cmd.Stdin = strings.NewReader(fmt.Sprintf("table inet %[1]s\ndelete table inet %[1]s\n"+
		"table inet %[1]s { chain input { type filter hook input priority 0\n%s\n}\n}\n", table, strings.Join(rules, "\n")))
	output(t, cmd)
}

func dropFrom(ips []string) string { return "ip saddr { " + strings.Join(ips, ", ") + " } drop" }
