package main

import (
	"context"
	"time"

	"github.com/spf13/cobra"

	"github.com/peerd/peerd/internal/lab/localcluster"
)

func (a *app) completeLocalMember(*cobra.Command, []string, string) ([]string, cobra.ShellCompDirective) {
	cluster, err := localcluster.Open(a.dir)
	if err != nil {
		return nil, cobra.ShellCompDirectiveNoFileComp
	}
	return cluster.Names, cobra.ShellCompDirectiveNoFileComp
}

// completeMember completes a first argument that names a member.
func (a *app) completeMember(cmd *cobra.Command, args []string, _ string) (names []string, _ cobra.ShellCompDirective) {
	ctx, cancel := context.WithTimeout(cmd.Context(), time.Second)
	defer cancel()
	if client, err := a.client(); err == nil && len(args) == 0 {
		members, _ := client.Members(ctx) // without a daemon there is nothing to offer
		for _, m := range members {
			names = append(names, m.Name)
		}
	}
	return names, cobra.ShellCompDirectiveNoFileComp
}

// choices completes a flag that takes one of a few words.
func choices(cmd *cobra.Command, flag string, words ...string) {
	_ = cmd.RegisterFlagCompletionFunc(flag, cobra.FixedCompletions(words, cobra.ShellCompDirectiveNoFileComp))
}
