package main

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/peerd/peerd/api"
	"github.com/peerd/peerd/internal/daemon/home"
	"github.com/peerd/peerd/node"
)

func (a *app) ping() *cobra.Command {
	var timeout time.Duration
	cmd := &cobra.Command{
		Use: "ping NAME", Short: "Time a round trip to a member, over the overlay", Args: cobra.ExactArgs(1),
		ValidArgsFunction: a.completeMember,
	}
	timeoutFlag(cmd, &timeout, 5*time.Second, "give up after this long")
	cmd.RunE = a.withClient(func(ctx context.Context, client *api.Client, args []string) error {
		pong, err := client.Ping(ctx, args[0], timeout)
		return a.showUnless(err, pong, func(t *table) { t.line("%s answered in %.2f ms", pong.Member, 1000*pong.Seconds) })
	})
	return cmd
}

func (a *app) tags() *cobra.Command {
	var change node.TagChange
	cmd := &cobra.Command{
		Use: "tags [KEY=VALUE]...", Short: "Show or change this member's tags", ValidArgsFunction: cobra.NoFileCompletions,
		Long:    "Show or change this member's tags. A change lasts across restarts, until the\nconfiguration changes that tag.",
		Example: "  peerctl tags role=web zone=a --delete canary",
	}
	cmd.Flags().StringArrayVar(&change.Delete, "delete", nil, "remove the tag with this `key` (repeatable)")
	cmd.RunE = a.briefly(func(ctx context.Context, client *api.Client, args []string) (err error) {
		if change.Set, err = api.ParseTags(args); err != nil {
			return err
		}
		var tags map[string]string
		if len(change.Set)+len(change.Delete) == 0 {
			tags, err = client.Tags(ctx)
		} else {
			tags, err = client.ChangeTags(ctx, change)
		}
		return a.showUnless(err, tags, func(t *table) {
			for _, pair := range tagPairs(tags) {
				t.row(pair)
			}
		})
	})
	return cmd
}

func tagPairs(tags map[string]string) (pairs []string) {
	for _, key := range slices.Sorted(maps.Keys(tags)) {
		pairs = append(pairs, key+"="+tags[key])
	}
	return pairs
}

func (a *app) leave() *cobra.Command {
	cmd := &cobra.Command{
		Use: "leave", Short: "Tell the cluster that this member is going, and stop it", Args: cobra.NoArgs,
		Long: "Tell the cluster that this member is going, and stop it. The others then list it as\n" +
			"left, not down. Its home is kept, and starting peerd again rejoins.",
	}
	force := cmd.Flags().Bool("force", false, "leave although this member is a replica")
	cmd.RunE = a.briefly(func(ctx context.Context, client *api.Client, _ []string) error {
		if err := client.Leave(ctx, *force); err != nil {
			return err
		}
		if dir, err := a.home(); err == nil { // a remote member's exit cannot be seen
			awaitExit(ctx, home.Home(dir))
		}
		return a.show(map[string]bool{"ok": true}, func(t *table) { t.line("This member has left the cluster.") })
	})
	return cmd
}

// awaitExit lets a script start peerd again straight after it has left.
func awaitExit(ctx context.Context, h home.Home) {
	first, running := h.Running()
	for pid := first; running && (pid == first || pid == 0) && ctx.Err() == nil; pid, running = h.Running() {
		time.Sleep(20 * time.Millisecond)
	}
}
