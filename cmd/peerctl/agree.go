package main

import (
	"context"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/peerd/peerd/api"
	"github.com/peerd/peerd/cmd/internal/cli"
	"github.com/peerd/peerd/internal/core/text"
	"github.com/peerd/peerd/node"
)

func (a *app) agree() *cobra.Command {
	var agreement node.Agreement
	algorithms := []string{"floodset", "generals", "consistency", "ordered"}
	cmd := &cobra.Command{
		Use: "agree --algorithm A --instance ID [VALUE]", Short: "Agree on a value; run it on every replica",
		Args: cobra.MaximumNArgs(1), ValidArgsFunction: cobra.NoFileCompletions,
	}
	flags := cmd.Flags()
	flags.StringVar(&agreement.Algorithm, "algorithm", "", list(algorithms))
	flags.StringVar(&agreement.Instance, "instance", "", "the `name` of this decision, the same at every replica")
	faults := flags.Int("faults", 0, "how many replicas may fail (default: the most that the algorithm tolerates)")
	flags.StringVar(&agreement.Commander, "commander", "", "for generals: the replica whose value counts (default: the first)")
	flags.DurationVar(&agreement.Round, "round", 0, "the longest that a round lasts (default 1s)")
	flags.DurationVar(&agreement.Wait, "wait", 0, "how long to wait for absent replicas (default 10s)")
	timeout := flags.Duration("timeout", 0, "give up after this long (default 30s for ordered; the others end by themselves)")
	_, _ = cmd.MarkFlagRequired("algorithm"), cmd.MarkFlagRequired("instance")
	choices(cmd, "algorithm", algorithms...)
	cmd.RunE = a.withClient(func(ctx context.Context, client *api.Client, args []string) error {
		if !slices.Contains(algorithms, agreement.Algorithm) {
			return cli.Invalidf("unknown algorithm %q: choose one of %s", agreement.Algorithm, list(algorithms))
		}
		if agreement.Value = strings.Join(args, ""); flags.Changed("faults") {
			agreement.Faults = faults
		}
		d, err := client.Agree(ctx, agreement, *timeout)
		if err != nil {
			return err
		}
		if d.Broken {
			notice("An assumption broke, so other replicas may have decided differently. Silent: %s. Late: %s.", list(d.Silent), list(d.Late))
		}
		return a.show(d, func(t *table) {
			if d.Decision == nil {
				t.line("(no decision)")
			} else {
				t.row(*d.Decision)
			}
			for _, name := range slices.SortedFunc(maps.Keys(d.Vector), text.CompareNames) {
				t.row("  "+name, optional(d.Vector[name]))
			}
		})
	})
	return cmd
}
