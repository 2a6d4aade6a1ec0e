package main

import (
	"context"
	"os"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/peerd/peerd/api"
	"github.com/peerd/peerd/debruijn/ledger"
	"github.com/peerd/peerd/internal/core/text"
)

// onLedger is withClient for a command that the member gives up on by itself.
func (a *app) onLedger(do action) func(*cobra.Command, []string) error {
	return a.within(ledger.Timeout+answerWithin, ", so the outcome is unknown: check `peerctl status`", do)
}

func (a *app) put() *cobra.Command {
	return &cobra.Command{
		Use: "put KEY VALUE", Short: "Write a record; the first member to write a key owns it",
		Args: cobra.ExactArgs(2), ValidArgsFunction: cobra.NoFileCompletions,
		RunE: a.onLedger(func(ctx context.Context, client *api.Client, args []string) error {
			record, err := client.Put(ctx, args[0], []byte(args[1]))
			return a.showUnless(err, record, func(t *table) { t.line("Wrote version %d of %s.", record.Version, record.Key) })
		}),
	}
}

func (a *app) get() *cobra.Command {
	return &cobra.Command{
		Use: "get KEY", Short: "Print a record's value",
		Args: cobra.ExactArgs(1), ValidArgsFunction: cobra.NoFileCompletions,
		RunE: a.onLedger(func(ctx context.Context, client *api.Client, args []string) error {
			record, err := client.Get(ctx, args[0])
			if err != nil {
				return err
			}
			if a.json {
				return a.show(record, nil)
			}
			// A script gets the exact bytes, and a terminal no other member's control codes.
			value := string(record.Value)
			if term.IsTerminal(int(os.Stdout.Fd())) {
				value = text.Printable(value)
			}
			_, err = os.Stdout.WriteString(value + "\n")
			return err
		}),
	}
}
