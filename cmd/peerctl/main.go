// Command peerctl controls a peerd member, runs local clusters, and offers the
// route builders and the simulator.
package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/peerd/peerd/api"
	"github.com/peerd/peerd/cmd/internal/cli"
	"github.com/peerd/peerd/config"
	"github.com/peerd/peerd/internal/lab/localcluster"
)

// app holds the flags that every command takes.
type app struct {
	homeFlag, node, dir string
	json                bool
	remote              remote
}

func main() { cli.Main(new(app).root()) }

func (a *app) root() *cobra.Command {
	cobra.EnableCommandSorting = false
	root := group("peerctl", "Control a peerd cluster")
	root.Example = "  peerctl cluster up --nodes 8\n  peerctl --node node0 broadcast hello\n  peerctl --node node7 log"
	flags := root.PersistentFlags()
	flags.StringVar(&a.homeFlag, "home", config.DefaultHome(), "the member's `directory` (PEERD_HOME)")
	flags.StringVar(&a.node, "node", "", "use the local cluster's member of this `name`, in place of --home")
	flags.StringVar(&a.dir, "dir", localcluster.DefaultDir(), "the local cluster's `directory` (PEERD_CLUSTER)")
	flags.BoolVar(&a.json, "json", false, "print JSON")
	root.MarkFlagsMutuallyExclusive("home", "node")
	a.remote.register(root)
	_ = root.RegisterFlagCompletionFunc("node", a.completeLocalMember)
	_ = root.MarkPersistentFlagDirname("home")
	_ = root.MarkPersistentFlagDirname("dir")

	section := func(title string, commands ...*cobra.Command) {
		root.AddGroup(&cobra.Group{ID: title, Title: title})
		for _, command := range commands {
			command.GroupID = title
			root.AddCommand(command)
		}
	}
	section("Send and read:", a.broadcast(), a.log(), a.fetch(), a.query(), a.agree())
	section("Records and accounts, on the de Bruijn overlay:", a.lookup(), a.put(), a.get(), a.account())
	section("Look at the cluster:", a.status(), a.health(), a.members(), a.topology(), a.evidence(),
		a.ping(), a.doctor(), a.dashboard())
	section("Manage the cluster:", a.initialize(), a.invite(), a.revoke(), a.replicas(), a.tags(), a.leave())
	section("Test and experiment:", a.cluster(), a.bench(), a.routes(), a.sim())
	return root
}

// group returns a command that only holds others.
func group(use, short string) *cobra.Command {
	return &cobra.Command{
		Use: use, Short: short, SuggestionsMinimumDistance: 2,
		Args: func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 {
				return nil
			}
			if similar := cmd.SuggestionsFor(args[0]); len(similar) > 0 {
				return fmt.Errorf("unknown command %q: did you mean %q?", args[0], similar[0])
			}
			return fmt.Errorf("unknown command %q", args[0])
		},
		RunE: func(cmd *cobra.Command, _ []string) error {
			cmd.PrintErrln(cmd.UsageString())
			return cli.Invalidf("name a command")
		},
	}
}

// home is the directory of the member that the command is for.
func (a *app) home() (string, error) {
	if a.remote.chosen() {
		return "", cli.Invalidf("this command works on a home, so it cannot go through --api")
	}
	if a.node == "" {
		return a.homeFlag, nil
	}
	cluster, err := localcluster.Open(a.dir)
	if err != nil {
		return "", err
	}
	return cluster.Home(a.node), cluster.Check(a.node)
}

func (a *app) client() (*api.Client, error) {
	if a.remote.chosen() {
		return a.remote.client()
	}
	home, err := a.home()
	return api.NewClient(home), err
}

// action is the body of a command that talks to a member.
type action func(ctx context.Context, client *api.Client, args []string) error

// withClient makes a command's RunE.
func (a *app) withClient(do action) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		client, err := a.client()
		if err != nil {
			return err
		}
		return do(cmd.Context(), client, args)
	}
}

// answerWithin is how long a member may take over a question about itself.
const answerWithin = 15 * time.Second

// briefly is withClient for a command that a healthy member answers at once.
func (a *app) briefly(do action) func(*cobra.Command, []string) error {
	return a.within(answerWithin, ": is its process paused, or the machine overloaded?", do)
}

// within is withClient with a time limit. advice ends the error if the member exceeds it.
func (a *app) within(limit time.Duration, advice string, do action) func(*cobra.Command, []string) error {
	return a.withClient(func(ctx context.Context, client *api.Client, args []string) error {
		ctx, cancel := context.WithTimeout(ctx, limit)
		defer cancel()
		err := do(ctx, client, args)
		if err != nil && errors.Is(ctx.Err(), context.DeadlineExceeded) {
			return fmt.Errorf("peerd did not answer within %v%s", limit, advice)
		}
		return err
	})
}

// timeoutFlag adds --timeout, which must be above zero.
func timeoutFlag(cmd *cobra.Command, value *time.Duration, initial time.Duration, usage string) {
	cmd.Flags().DurationVar(value, "timeout", initial, usage)
	cmd.PreRunE = func(*cobra.Command, []string) error {
		if *value <= 0 {
			return cli.Invalidf("--timeout must be above zero, as in 30s")
		}
		return nil
	}
}
