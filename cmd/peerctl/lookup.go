package main

import (
	"context"
	"strings"

	"github.com/spf13/cobra"

	"github.com/peerd/peerd/api"
)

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
