package main

import (
	"cmp"
	"context"
	"errors"
	"os"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/peerd/peerd/api"
	"github.com/peerd/peerd/config"
	"github.com/peerd/peerd/internal/cli"
	"github.com/peerd/peerd/internal/member"
	"github.com/peerd/peerd/node"
)

func genesisFlags(cmd *cobra.Command, overlay *string, faults *int) {
	cmd.Flags().StringVar(overlay, "overlay", member.Expander, "expander or debruijn")
	cmd.Flags().IntVar(faults, "faults", 1, "how many faulty relays a broadcast must survive")
	choices(cmd, "overlay", member.Expander, member.DeBruijn)
}

func (a *app) loadConfig(environ []string) (config.Config, error) {
	home, err := a.home()
	if err != nil {
		return config.Config{}, err
	}
	c, err := config.Load(home, environ)
	return c, cli.Invalid(err)
}

func (a *app) initialize() *cobra.Command {
	var genesis node.Genesis
	var name string
	cmd := &cobra.Command{Use: "init", Short: "Found a cluster, with this member as its first replica", Args: cobra.NoArgs}
	genesisFlags(cmd, &genesis.Overlay, &genesis.Faults)
	cmd.Flags().StringVar(&name, "name", "", "what the others will call this member")
	cmd.RunE = func(*cobra.Command, []string) error {
		c, err := a.loadConfig(nil)
		if err != nil {
			return err
		}
		c.Name = cmp.Or(name, c.Name)
		if err := node.Init(c, genesis); err != nil {
			return err
		}
		return a.show(map[string]any{"home": c.Home, "overlay": genesis.Overlay, "faults": genesis.Faults}, func(t *table) {
			t.line("Founded a cluster in %s. Back up authority.key: it admits and revokes members.", c.Home)
			t.line("Next, run `peerd`, and then `peerctl invite` for each member to add.")
		})
	}
	return cmd
}

func (a *app) invite() *cobra.Command {
	var invitation node.Invitation
	cmd := &cobra.Command{
		Use: "invite", Short: "Print a token with which a member joins", Args: cobra.NoArgs,
		Long: "Print a token with which a member joins. Keep it secret: it is that member's key.",
	}
	cmd.Flags().BoolVar(&invitation.Reusable, "reusable", false, "for a testbed: whoever holds it can add any number of members")
	cmd.Flags().StringSliceVar(&invitation.Join, "join", nil, "put this `address` in the token, in place of the usual ones (repeatable)")
	cmd.RunE = a.briefly(func(ctx context.Context, client *api.Client, _ []string) error {
		token, err := client.Invite(ctx, invitation)
		if errors.Is(err, api.ErrNotRunning) {
			var c config.Config
			if c, err = a.loadConfig(os.Environ()); err == nil {
				token, err = node.Invite(c, invitation)
			}
			if err == nil && len(invitation.Join) == 0 {
				notice("peerd is not running, so the token has the addresses that its configuration implies.")
			}
		}
		if err != nil {
			return err
		}
		return a.show(map[string]string{"token": token}, func(t *table) { t.row(token) })
	})
	return cmd
}

func (a *app) revoke() *cobra.Command {
	var r node.Revocation
	cmd := &cobra.Command{
		Use: "revoke NAME", Short: "Cut a member off from the cluster, for good",
		Args: cobra.ExactArgs(1), ValidArgsFunction: a.completeMember,
	}
	cmd.Flags().BoolVar(&r.Token, "with-token", false, "also revoke the reusable token that it joined with, and all who used that")
	cmd.RunE = a.briefly(func(ctx context.Context, client *api.Client, args []string) error {
		r.Member = args[0]
		if err := client.Revoke(ctx, r); err != nil {
			return err
		}
		if s, err := client.Status(ctx); err == nil && slices.Contains(s.PBFT.Replicas, r.Member) {
			notice("%s still counts as a replica, and a faulty one: run `peerctl replicas remove %[1]s`.", r.Member)
		}
		return a.show(r, func(t *table) { t.line("Revoked %s.", r.Member) })
	})
	return cmd
}

func (a *app) replicas() *cobra.Command {
	cmd := &cobra.Command{
		Use: "replicas", Short: "List, add or remove the replicas", Args: cobra.NoArgs,
		RunE: a.briefly(func(ctx context.Context, client *api.Client, _ []string) error {
			s, err := client.Status(ctx)
			if err != nil {
				return err
			}
			return a.showReplicas(s.PBFT)
		}),
	}
	type change func(*api.Client, context.Context, string, time.Duration) (node.PBFTStatus, error)
	add := func(use, short string, do change) {
		var timeout time.Duration
		sub := &cobra.Command{
			Use: use, Short: short, Args: cobra.ExactArgs(1), ValidArgsFunction: a.completeMember,
			RunE: a.withClient(func(ctx context.Context, client *api.Client, args []string) error {
				status, err := do(client, ctx, args[0], timeout)
				if err != nil {
					return err
				}
				return a.showReplicas(status)
			}),
		}
		timeoutFlag(sub, &timeout, api.DefaultTimeout, "how long to wait for the change to commit")
		cmd.AddCommand(sub)
	}
	add("add NAME", "Make a member a replica", (*api.Client).AddReplica)
	add("remove NAME", "Make a replica an ordinary member", (*api.Client).RemoveReplica)
	return cmd
}

func (a *app) showReplicas(s node.PBFTStatus) error {
	return a.show(s, func(t *table) {
		t.row("REPLICA", "PRIMARY")
		for _, name := range s.Replicas {
			t.row(name, yesNo(name == s.Primary))
		}
		t.row()
		t.line("A quorum is %d, and %d may be faulty. A quorum is within reach: %s.", s.Quorum, member.Tolerated(len(s.Replicas)), yesNo(s.HasQuorum))
	})
}
