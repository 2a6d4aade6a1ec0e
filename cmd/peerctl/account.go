package main

import (
	"context"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/peerd/peerd/api"
	"github.com/peerd/peerd/cmd/internal/cli"
	"github.com/peerd/peerd/node"
)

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
