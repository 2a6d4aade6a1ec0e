package main

import (
	"context"
	"errors"

	"github.com/spf13/cobra"

	"github.com/peerd/peerd/api"
	"github.com/peerd/peerd/node"
)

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
