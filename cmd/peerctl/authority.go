package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/peerd/peerd/api"
	"github.com/peerd/peerd/cmd/internal/cli"
	"github.com/peerd/peerd/config"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/daemon/home"
	"github.com/peerd/peerd/node"
)

func genesisFlags(cmd *cobra.Command, overlay *string, faults *int) {
	cmd.Flags().StringVar(overlay, "overlay", member.Expander, "expander or debruijn")
	cmd.Flags().IntVar(faults, "faults", 1, "how many faulty relays a broadcast must survive")
	choices(cmd, "overlay", member.Expander, member.DeBruijn)
}

func (a *app) loadConfig(environ []string) (config.Config, error) {
	dir, err := a.home()
	if err != nil {
		return config.Config{}, err
	}
	c, err := config.Load(dir, environ)
	return c, cli.Invalid(err)
}

func (a *app) initialize() *cobra.Command {
	var genesis node.Genesis
	cmd := &cobra.Command{Use: "init", Short: "Found a cluster, with this member as its first replica", Args: cobra.NoArgs}
	genesisFlags(cmd, &genesis.Overlay, &genesis.Faults)
	name := cmd.Flags().String("name", "", "what the others will call this member")
	ifAbsent := cmd.Flags().Bool("if-absent", false, "succeed, and change nothing, if the home belongs to a cluster already")
	cmd.RunE = func(*cobra.Command, []string) error {
		c, err := a.loadConfig(nil)
		if err != nil {
			return err
		}
		if m, err := home.Home(c.Home).Membership(); err == nil && *ifAbsent {
			return a.keepCluster(cmd, c.Home, m.Cluster, genesis)
		}
		c.Name = cmp.Or(*name, c.Name)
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

// keepCluster accepts a cluster that was founded earlier, unless a flag asks for another kind.
func (a *app) keepCluster(cmd *cobra.Command, dir string, old *member.Cluster, asked node.Genesis) error {
	if flags := cmd.Flags(); flags.Changed("overlay") && asked.Overlay != old.Overlay || flags.Changed("faults") && asked.Faults != old.Faults {
		return cli.Invalidf("%s belongs to a cluster with --overlay %s --faults %d, which cannot change: found another in an empty home",
			dir, old.Overlay, old.Faults)
	}
	return a.show(map[string]any{"home": dir, "overlay": old.Overlay, "faults": old.Faults}, func(t *table) {
		t.line("%s belongs to a cluster already.", dir)
	})
}

func (a *app) invite() *cobra.Command {
	var invitation node.Invitation
	var output string
	var ifAbsent bool
	cmd := &cobra.Command{
		Use: "invite", Short: "Print a token with which a member joins", Args: cobra.NoArgs,
		Long: "Print a token with which a member joins. Keep it secret: it is that member's key.",
	}
	cmd.Flags().BoolVar(&invitation.Reusable, "reusable", false, "for a testbed: whoever holds it can add any number of members")
	cmd.Flags().StringSliceVar(&invitation.Join, "join", nil, "put this `address` in the token, in place of the usual ones (repeatable)")
	cmd.Flags().StringVarP(&output, "output", "o", "", "write the token to this new `file`, which only its owner can read")
	cmd.Flags().BoolVar(&ifAbsent, "if-absent", false, "succeed, and change nothing, if the --output file exists")
	cmd.RunE = a.briefly(func(ctx context.Context, client *api.Client, _ []string) error {
		switch _, err := os.Lstat(output); {
		case ifAbsent && output == "":
			return cli.Invalidf("--if-absent needs --output")
		case err == nil && ifAbsent:
			return a.show(map[string]string{"file": output}, func(t *table) { t.line("%s exists already.", output) })
		case err == nil:
			return cli.Invalidf("%s exists already: remove it, or name another file", output)
		}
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
		if output == "" {
			return a.show(map[string]string{"token": token}, func(t *table) { t.row(token) })
		}
		if err := home.Home(filepath.Dir(output)).Write(filepath.Base(output), []byte(token+"\n")); err != nil {
			return fmt.Errorf("cannot write %s: %w", output, err)
		}
		return a.show(map[string]string{"file": output}, func(t *table) { t.line("Wrote a token to %s.", output) })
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
			return a.showReplicas(s.PBFT, err)
		}),
	}
	type change func(*api.Client, context.Context, string, time.Duration) (node.PBFTStatus, error)
	add := func(use, short string, do change) {
		var timeout time.Duration
		sub := &cobra.Command{
			Use: use, Short: short, Args: cobra.ExactArgs(1), ValidArgsFunction: a.completeMember,
			RunE: a.withClient(func(ctx context.Context, client *api.Client, args []string) error {
				return a.showReplicas(do(client, ctx, args[0], timeout))
			}),
		}
		timeoutFlag(sub, &timeout, api.DefaultTimeout, "how long to wait for the change to commit")
		cmd.AddCommand(sub)
	}
	add("add NAME", "Make a member a replica", (*api.Client).AddReplica)
	add("remove NAME", "Make a replica an ordinary member", (*api.Client).RemoveReplica)
	cmd.AddCommand(a.resume())
	return cmd
}

func (a *app) resume() *cobra.Command {
	cmd := &cobra.Command{
		Use: "resume", Short: "Let a replica that has lost its data order again, without what it lost", Args: cobra.NoArgs,
		Long: "A replica that has lost its data fetches the ordered log from the other members, and orders\n" +
			"nothing until it has. If no member is left that holds the log, this lets it go on from what\n" +
			"it has. If one does hold more, the log forks, and members stop ordering when they meet.\n\n" +
			"On the de Bruijn overlay it also lets a replica vote without the ledger's locks, if the\n" +
			"replicas that should hand them over are gone for good.",
	}
	yes := cmd.Flags().Bool("yes", false, "do not ask")
	cmd.RunE = a.withClient(func(ctx context.Context, client *api.Client, _ []string) error {
		s, err := client.Status(ctx)
		if err == nil && s.PBFT.Recovering && !*yes {
			err = confirm(fmt.Sprintf("This gives up the ordered messages and the changes of replicas after position %d, which leaves as replicas: %s. "+
				"It forks the log if any member still has them.", s.PBFT.Committed, strings.Join(s.PBFT.Replicas, ", ")))
		} else if err == nil && s.PBFT.AwaitsLocks && !*yes {
			err = confirm("This gives up the ledger's locks that only other replicas hold. " +
				"A key or a transfer's number that they certified may then be certified again, if its holders are out of reach.")
		}
		forLocks := s.PBFT.AwaitsLocks && !s.PBFT.Recovering
		if err == nil {
			s.PBFT, err = client.ResumeOrdering(ctx)
		}
		if err != nil {
			return err
		}
		if forLocks {
			notice("Resumed: this replica votes on the ledger again.")
		} else {
			notice("Resumed: the ordered log goes on after position %d.", s.PBFT.Committed)
		}
		return a.showReplicas(s.PBFT, nil)
	})
	return cmd
}

func (a *app) showReplicas(s node.PBFTStatus, err error) error {
	return a.showUnless(err, s, func(t *table) {
		t.row("REPLICA", "PRIMARY")
		for _, name := range s.Replicas {
			t.row(name, yesNo(name == s.Primary))
		}
		t.row()
		t.line("A quorum is %d, and %d may be faulty. A quorum is within reach: %s.", s.Quorum, member.Tolerated(len(s.Replicas)), yesNo(s.HasQuorum))
		if s.Recovering || s.Conflict != nil && s.Conflict.Stopped {
			t.line("This member is not ordering: see `peerctl status`.")
		}
	})
}
