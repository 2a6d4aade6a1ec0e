package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/peerd/peerd/cmd/internal/cli"
	"github.com/peerd/peerd/internal/daemon/misbehave"
	"github.com/peerd/peerd/internal/lab/localcluster"
)

const (
	defaultNodes = 8
	readyTimeout = 5 * time.Minute
)

func (a *app) cluster() *cobra.Command {
	cmd := group("cluster", "Run a cluster of processes on this machine")
	cmd.AddCommand(a.clusterUp(), a.clusterStatus(), a.clusterDown(), a.clusterStop(), a.clusterStart(), a.clusterAdd())
	return cmd
}

// withCluster makes the RunE of a command on an existing cluster. Its arguments
// are members' names.
func (a *app) withCluster(do func(ctx context.Context, c *localcluster.Cluster, names []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, names []string) error {
		c, err := localcluster.Open(a.dir)
		if err != nil {
			return err
		}
		for _, name := range names {
			if err := c.Check(name); err != nil {
				return err
			}
		}
		return do(cmd.Context(), c, names)
	}
}

func settingsFlags(cmd *cobra.Command, s *localcluster.Settings) {
	cmd.Flags().StringArrayVar(&s.Set, "set", nil, "change a setting, as `KEY=VALUE` (repeatable)")
	cmd.Flags().StringArrayVar(&s.Misbehave, "misbehave", nil, fmt.Sprintf("make a member lie, as `NAME=MODE` (repeatable); the modes are %v", misbehave.Modes()))
}

func (a *app) clusterUp() *cobra.Command {
	var spec localcluster.Spec
	var timeout time.Duration
	cmd := &cobra.Command{Use: "up", Short: "Create a cluster, or start one again", Args: cobra.NoArgs}
	cmd.Flags().IntVar(&spec.Nodes, "nodes", defaultNodes, "how many members")
	genesisFlags(cmd, &spec.Overlay, &spec.Faults)
	cmd.Flags().IntVar(&spec.Replicas, "replicas", 0, "how many of the first members are replicas (default: up to 4)")
	topology := cmd.Flags().String("topology", "", "fix the links to the graph in this `file`; its node X becomes nodeX")
	settingsFlags(cmd, &spec.Settings)
	timeoutFlag(cmd, &timeout, readyTimeout, "how long the members may take to be ready")
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		given := cmd.Flags().Changed
		if given("replicas") && spec.Replicas < 1 {
			return cli.Invalidf("--replicas must be at least 1")
		}
		if given("topology") {
			if spec.Topology, err = readTopology(*topology); err != nil {
				return err
			}
			if !given("nodes") {
				spec.Nodes = 0
			}
		}
		c, err := localcluster.Open(a.dir)
		if errors.Is(err, localcluster.ErrNoCluster) {
			c, err = localcluster.Create(a.dir, spec)
		} else if err == nil {
			err = reuse(c, spec, given)
		}
		if err != nil {
			return err
		}
		return a.start(cmd.Context(), c, timeout, c.Names)
	}
	return cmd
}

// reuse applies the flags of `up` to a cluster that exists, where they can be.
func reuse(c *localcluster.Cluster, spec localcluster.Spec, given func(flag string) bool) error {
	for flag, same := range map[string]bool{
		"nodes": spec.Nodes == len(c.Names), "overlay": spec.Overlay == c.Overlay, "faults": spec.Faults == c.Faults,
		"replicas": spec.Replicas == c.Replicas, "topology": c.SameTopology(spec.Topology),
	} {
		if given(flag) && !same {
			return cli.Invalidf("%s holds a cluster of %s, made with another --%s: leave that flag out to start it again, "+
				"or choose another --dir", c.Dir(), plural(len(c.Names), "member"), flag)
		}
	}
	return c.Configure(spec.Settings)
}

func (a *app) start(ctx context.Context, c *localcluster.Cluster, timeout time.Duration, names []string) error {
	limited, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	began := time.Now()
	draw, erase := progressBar("members ready")
	c.Progress = draw
	err := c.Start(limited, names...)
	if erase(); err != nil {
		return err
	}
	elapsed, all := time.Since(began).Round(100*time.Millisecond), c.Status(ctx, names...)
	return a.show(all, func(t *table) {
		if m := all[0]; len(all) == 1 && !m.Ready {
			t.line("%s is running, and will be ready once it has a neighbor.", m.Name)
		} else if len(all) == 1 {
			t.line("%s is ready after %v, in %s", m.Name, elapsed, m.Home)
		} else {
			var revoked []string
			for _, m := range all {
				if m.Revoked() {
					revoked = append(revoked, m.Name)
				}
			}
			t.line("%d members are ready after %v, in %s", len(all)-len(revoked), elapsed, c.Dir())
			if len(revoked) > 0 {
				t.line("Revoked, and so left out: %s", list(revoked))
			}
		}
	})
}

func (a *app) clusterStatus() *cobra.Command {
	return &cobra.Command{
		Use: "status", Short: "List the members and their processes", Args: cobra.NoArgs,
		RunE: a.withCluster(func(ctx context.Context, c *localcluster.Cluster, _ []string) error {
			all := c.Status(ctx, c.Names...)
			return a.show(all, func(t *table) {
				t.row("NAME", "STATE", "PID", "MEMBERS", "NEIGHBORS", "PARENT", "DELIVERED", "FRAMES", "NOTE")
				for _, m := range all {
					t.row(localRow(m)...)
				}
			})
		}),
	}
}

func localRow(m localcluster.MemberStatus) []any {
	switch {
	case !m.Running:
		return []any{m.Name, "stopped", "-", "-", "-", "-", "-", "-", "-"}
	case m.Status == nil:
		return []any{m.Name, "silent", m.Pid, "-", "-", "-", "-", "-", "it does not answer"}
	}
	s, state := m.Status, "ready"
	if !m.Ready {
		state = "unready"
	}
	notes := s.Problems[:min(len(s.Problems), 1)]
	if s.Misbehave != "" {
		notes = []string{"misbehaves: " + s.Misbehave}
	}
	return []any{m.Name, state, m.Pid, s.Members, len(s.Neighbors), optional(s.Parent), s.Log.Cursor, s.Counters["broadcast_frames_sent"], list(notes)}
}

func (a *app) stop(c *localcluster.Cluster, kill bool, names []string, what string) error {
	err := c.Stop(kill, names...)
	return a.showUnless(err, map[string]any{"stopped": names}, func(t *table) { t.line("Stopped %s", what) })
}

func (a *app) clusterDown() *cobra.Command {
	return &cobra.Command{
		Use: "down", Short: "Stop every member, and keep the data", Args: cobra.NoArgs,
		RunE: a.withCluster(func(_ context.Context, c *localcluster.Cluster, _ []string) error {
			names := c.Running()
			return a.stop(c, false, names, fmt.Sprintf("%s; the data stays in %s", plural(len(names), "member"), c.Dir()))
		}),
	}
}

func (a *app) clusterStop() *cobra.Command {
	var kill bool
	cmd := &cobra.Command{
		Use: "stop NAME...", Short: "Stop members", Args: cobra.MinimumNArgs(1), ValidArgsFunction: a.completeLocalMember,
		RunE: a.withCluster(func(_ context.Context, c *localcluster.Cluster, names []string) error {
			return a.stop(c, kill, names, list(names))
		}),
	}
	cmd.Flags().BoolVar(&kill, "kill", false, "with SIGKILL, as in a crash")
	return cmd
}

func (a *app) clusterStart() *cobra.Command {
	var timeout time.Duration
	cmd := &cobra.Command{
		Use: "start NAME...", Short: "Start members again", Args: cobra.MinimumNArgs(1), ValidArgsFunction: a.completeLocalMember,
		RunE: a.withCluster(func(ctx context.Context, c *localcluster.Cluster, names []string) error {
			return a.start(ctx, c, timeout, slices.Compact(slices.Sorted(slices.Values(names))))
		}),
	}
	timeoutFlag(cmd, &timeout, readyTimeout, "how long they may take to be ready")
	return cmd
}

func (a *app) clusterAdd() *cobra.Command {
	var settings localcluster.Settings
	var timeout time.Duration
	cmd := &cobra.Command{
		Use: "add", Short: "Start one more member", Args: cobra.NoArgs,
		RunE: a.withCluster(func(ctx context.Context, c *localcluster.Cluster, _ []string) error {
			name, err := c.Add(settings)
			if err != nil {
				return err
			}
			return a.start(ctx, c, timeout, []string{name})
		}),
	}
	settingsFlags(cmd, &settings)
	timeoutFlag(cmd, &timeout, readyTimeout, "how long it may take to be ready")
	return cmd
}
