package main

import (
	"context"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/peerd/peerd/api"
	"github.com/peerd/peerd/cmd/internal/cli"
	"github.com/peerd/peerd/config"
	"github.com/peerd/peerd/internal/lab/load"
	"github.com/peerd/peerd/node"
)

func (a *app) bench() *cobra.Command {
	var o load.Options
	cmd := &cobra.Command{
		Use:   "bench",
		Short: "Load the cluster, and measure throughput and latency",
		Long: "Load the cluster through this member, and measure throughput and latency.\n\n" +
			"The messages are real: every member stores them, and they count toward\n" +
			"storage.retain_size, so a long run can push older messages out of the log.\n" +
			"The command fails unless every live member confirms all of them.",
		Example: "  peerctl bench\n  peerctl bench --guarantee ordered --duration 30s --rate 500\n" +
			"  peerctl bench --size 1MiB --count 20 --concurrency 1",
		Args:              cobra.NoArgs,
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	flags := cmd.Flags()
	flags.StringVar((*string)(&o.Guarantee), "guarantee", string(node.Signed), "signed, reliable or ordered")
	flags.StringVar(&o.Topic, "topic", "bench", "the messages' topic")
	size := flags.String("size", "256B", "the `size` of a message, which is random bytes")
	flags.IntVar(&o.Count, "count", 1000, "how many messages to send")
	flags.DurationVar(&o.Duration, "duration", 0, "send for this long, in place of --count")
	flags.Float64Var(&o.Rate, "rate", 0, "messages a second; 0 is as fast as they are accepted")
	flags.IntVar(&o.Concurrency, "concurrency", 16, "how many messages may await acceptance")
	timeoutFlag(cmd, &o.Timeout, api.DefaultTimeout, "give up on a message or a receipt after this long")
	choices(cmd, "guarantee", string(node.Signed), string(node.Reliable), string(node.Ordered))
	cmd.MarkFlagsMutuallyExclusive("count", "duration")
	cmd.RunE = a.withClient(func(ctx context.Context, client *api.Client, _ []string) error {
		var bytes config.Size
		if err := bytes.UnmarshalText([]byte(*size)); err != nil {
			return cli.Invalidf("--size: %w", err)
		}
		if o.Size = int64(bytes); flags.Changed("duration") {
			o.Count = 0
		}
		if err := o.Check(); err != nil {
			return cli.Invalid(err)
		}
		draw, erase := progressBar("sending")
		report, err := load.Run(ctx, client, o, draw)
		erase()
		if err != nil {
			return err
		}
		return a.showLoad(report)
	})
	return cmd
}

func (a *app) showLoad(r load.Report) error {
	err := a.show(r, func(t *table) {
		took := time.Duration(r.Seconds * float64(time.Second)).Round(time.Millisecond)
		t.line("%s of %s in %v: %.1f a second, %s/s", plural(r.Accepted, string(r.Guarantee)+" message"),
			humanBytes(r.Size), took, r.MessagesPerSecond, humanBytes(int64(r.BytesPerSecond)))
		t.line("")
		t.row("TIME TO", "SAMPLES", "P50", "P90", "P99", "MAX")
		latencyRow(t, "acceptance", r.Acceptance)
		latencyRow(t, "last receipt", r.LastReceipt)
		t.line("")
		t.line("Confirmed by %d of %s", len(r.Confirmed), plural(len(r.Confirmed)+len(r.Unconfirmed)+len(r.Down), "other member"))
		if len(r.Down) > 0 {
			t.line("Down, and not asked: %s", list(r.Down))
		}
		if r.Incomplete > 0 {
			t.line("Left out of the times, for want of a receipt: %s", plural(r.Incomplete, "sample"))
		}
	})
	if err == nil && len(r.Unconfirmed) > 0 {
		return fmt.Errorf("no receipt from %s, so the figures are not those of the whole cluster", list(r.Unconfirmed))
	}
	return err
}

func latencyRow(t *table, title string, l load.Latency) {
	cells := []any{title, l.Samples}
	for _, ms := range []float64{l.P50, l.P90, l.P99, l.Max} {
		if l.Samples == 0 {
			cells = append(cells, "-")
		} else {
			cells = append(cells, fmt.Sprintf("%.2f ms", ms))
		}
	}
	t.row(cells...)
}
