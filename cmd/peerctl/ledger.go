package main

import (
	"context"
	"os"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/peerd/peerd/api"
	"github.com/peerd/peerd/cmd/internal/cli"
	"github.com/peerd/peerd/debruijn/ledger"
	"github.com/peerd/peerd/internal/core/text"
	"github.com/peerd/peerd/node"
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

func (a *app) lookup() *cobra.Command {
	return &cobra.Command{
		Use: "lookup KEY", Short: "Find the group that covers a key, and show the paths to it",
		Args: cobra.ExactArgs(1), ValidArgsFunction: cobra.NoFileCompletions,
		RunE: a.onLedger(func(ctx context.Context, client *api.Client, args []string) error {
			found, err := client.Lookup(ctx, args[0])
			return a.showUnless(err, found, func(t *table) {
				t.line("Group %s: %s", groupName(found.Group), list(found.Members))
				t.row()
				t.row("HOPS", "PATH")
				for _, path := range found.Paths {
					names := make([]string, len(path))
					for i, bits := range path {
						names[i] = groupName(bits)
					}
					t.row(len(path)-1, strings.Join(names, " → "))
				}
			})
		}),
	}
}

func (a *app) account() *cobra.Command {
	cmd := group("account", "Open accounts, read them, and pay between them")
	cmd.Example = "  peerctl account open alice --credit 100\n  peerctl account open bob --owner node2\n" +
		"  peerctl account transfer alice bob 30\n  peerctl account balance bob"
	cmd.AddCommand(a.openAccount(), a.balance(), a.transfer())
	return cmd
}

func (a *app) openAccount() *cobra.Command {
	var opening node.Opening
	cmd := &cobra.Command{
		Use: "open NAME", Short: "Open an account with credit; needs the authority's key",
		Args: cobra.ExactArgs(1), ValidArgsFunction: cobra.NoFileCompletions,
	}
	cmd.Flags().StringVar(&opening.Owner, "owner", "", "the `member` that may pay from it (default this one)")
	cmd.Flags().Uint64Var(&opening.Credit, "credit", 0, "the `amount` to issue")
	cmd.RunE = a.onLedger(func(ctx context.Context, client *api.Client, args []string) error {
		opening.Name = args[0]
		return a.showAccount(client.OpenAccount(ctx, opening))
	})
	return cmd
}

func (a *app) balance() *cobra.Command {
	return &cobra.Command{
		Use: "balance NAME", Short: "Show an account",
		Args: cobra.ExactArgs(1), ValidArgsFunction: cobra.NoFileCompletions,
		RunE: a.onLedger(func(ctx context.Context, client *api.Client, args []string) error {
			return a.showAccount(client.Account(ctx, args[0]))
		}),
	}
}

func (a *app) showAccount(account node.Account, err error) error {
	return a.showUnless(err, account, func(t *table) {
		t.row("ACCOUNT", "OWNER", "BALANCE", "TRANSFERS")
		t.row(account.Name, account.Owner, account.Balance, account.Transfers)
	})
}

func (a *app) transfer() *cobra.Command {
	cmd := &cobra.Command{
		Use: "transfer FROM TO AMOUNT", Short: "Pay from an account that this member owns",
		Args: cobra.ExactArgs(3), ValidArgsFunction: cobra.NoFileCompletions,
	}
	number := cmd.Flags().Uint64("number", 0, "make it FROM's `n`th transfer, so that repeating the command never pays twice")
	cmd.RunE = a.onLedger(func(ctx context.Context, client *api.Client, args []string) error {
		amount, err := strconv.ParseUint(args[2], 10, 64)
		if err != nil {
			return cli.Invalidf("the amount must be a whole number above zero, not %q", args[2])
		}
		done, err := client.Transfer(ctx, node.Transfer{From: args[0], To: args[1], Amount: amount, Number: *number})
		return a.showUnless(err, done, func(t *table) { t.line("Transfer %d: %s paid %d to %s.", done.Number, done.From, done.Amount, done.To) })
	})
	return cmd
}
