package main

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/peerd/peerd/api"
	"github.com/peerd/peerd/cmd/internal/cli"
	"github.com/peerd/peerd/node"
)

func (a *app) status() *cobra.Command {
	return &cobra.Command{
		Use: "status", Short: "Describe this member", Args: cobra.NoArgs,
		RunE: a.briefly(func(ctx context.Context, client *api.Client, _ []string) error {
			s, err := client.Status(ctx)
			return a.showUnless(err, s, func(t *table) { printStatus(t, s) })
		}),
	}
}

func printStatus(t *table, s node.Status) {
	t.row("Name", s.Name)
	t.row("Peer id", s.PeerID)
	t.row("Ready", yesNo(s.Ready))
	for _, problem := range s.Problems {
		t.row("Problem", problem)
	}
	if s.Misbehave != "" {
		t.row("Misbehaving", s.Misbehave)
	}
	t.row("Addresses", list(s.Addresses))
	if s.MDNS != "" {
		t.row("mDNS", s.MDNS)
	}
	t.row("Overlay", fmt.Sprintf("%s, %s, %s", s.Overlay, plural(s.Members, "live member"), plural(s.Links, "link")))
	t.row("Neighbors", list(s.Neighbors))
	if len(s.Ring) > 0 {
		t.row("Ring", list(s.Ring))
	}
	if s.Parent != nil {
		t.row("Parent", *s.Parent)
	}
	if s.Group != nil {
		t.row("Group", groupName(*s.Group))
	}
	t.row("Faults tolerated", fmt.Sprintf("%d of the %d asked for", s.FaultsTolerated, s.Faults))
	t.row("Replicas", fmt.Sprintf("%s (quorum %d)", list(s.PBFT.Replicas), s.PBFT.Quorum))
	t.row("Ordered log", fmt.Sprintf("view %d, primary %s, %d committed", s.PBFT.View, s.PBFT.Primary, s.PBFT.Committed))
	t.row("Delivery log", fmt.Sprintf("cursor %d, %s held", s.Log.Cursor, humanBytes(int64(s.Log.Bytes))))
	for _, h := range s.Handlers {
		t.row("Handler", fmt.Sprintf("%s (%s): %d run, %d failed, %d lost, %d waiting", h.Name, h.Event, h.Runs, h.Failures, h.Lost, h.Backlog))
	}
	t.row("Version", fmt.Sprintf("%s, up %v", s.Version, time.Duration(s.Uptime)*time.Second))
	t.row()
	for _, name := range slices.Sorted(maps.Keys(s.Counters)) {
		t.row(name, s.Counters[name])
	}
}

// groupName shows the id of no bits, which a lone de Bruijn group has.
func groupName(bits string) string {
	if bits == "" {
		return "(all)"
	}
	return bits
}

func (a *app) members() *cobra.Command {
	var pairs, states []string
	known := []string{node.Alive, node.Down, node.Left, node.Revoked}
	cmd := &cobra.Command{Use: "members", Short: "List the members", Args: cobra.NoArgs}
	cmd.Flags().StringArrayVar(&pairs, "tag", nil, "only members with this `KEY=VALUE` (repeatable)")
	cmd.Flags().StringSliceVar(&states, "state", known, "only members in these `states`")
	choices(cmd, "state", known...)
	cmd.RunE = a.briefly(func(ctx context.Context, client *api.Client, _ []string) error {
		if i := slices.IndexFunc(states, func(state string) bool { return !slices.Contains(known, state) }); i >= 0 {
			return cli.Invalidf("unknown state %q: choose from %s", states[i], list(known))
		}
		tags, err := api.ParseTags(pairs)
		if err != nil {
			return err
		}
		members, err := client.Members(ctx)
		members = slices.DeleteFunc(members, func(m node.Member) bool { return !m.HasTags(tags) || !slices.Contains(states, m.State) })
		return a.showUnless(err, members, func(t *table) { printMembers(t, members) })
	})
	return cmd
}

func printMembers(t *table, members []node.Member) {
	t.row("NAME", "STATE", "REPLICA", "LINKS", "ADDRESS", "TAGS", "PEER ID")
	for _, m := range members {
		t.row(m.Name, m.State, yesNo(m.Replica), m.Degree, list(m.Addresses[:min(len(m.Addresses), 1)]), list(tagPairs(m.Tags)), m.PeerID)
	}
}

func (a *app) health() *cobra.Command {
	cmd := &cobra.Command{Use: "health", Short: "Exit 0 if this member is ready and has a quorum, else 1", Args: cobra.NoArgs}
	guarantee := cmd.Flags().String("guarantee", "", "ask about this guarantee only: signed needs no quorum")
	choices(cmd, "guarantee", string(node.Signed), string(node.Reliable), string(node.Ordered))
	cmd.RunE = a.briefly(func(ctx context.Context, client *api.Client, _ []string) error {
		err := client.Ready(ctx, node.Guarantee(*guarantee))
		result := struct {
			OK      bool     `json:"ok"`
			Reasons []string `json:"reasons,omitempty"`
		}{OK: err == nil}
		if failure, ok := errors.AsType[*api.Error](err); ok {
			result.Reasons = failure.Reasons
		}
		if err != nil && (!a.json || result.Reasons == nil) {
			return err
		}
		return errors.Join(err, a.show(result, func(t *table) { t.line("ready") }))
	})
	return cmd
}
