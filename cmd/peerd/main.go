// Command peerd runs one member of a cluster.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"sync"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	"go.uber.org/zap"

	"github.com/peerd/peerd/api"
	"github.com/peerd/peerd/cmd/internal/cli"
	"github.com/peerd/peerd/config"
	"github.com/peerd/peerd/internal/core/errs"
	"github.com/peerd/peerd/node"
)

func main() {
	var flags flags
	root := &cobra.Command{
		Use:   "peerd",
		Short: "Run one member of a peerd cluster",
		Long: "Run one member of a peerd cluster.\n\n" +
			"A setting comes from its flag, else from PEERD_<KEY> in the environment,\n" +
			"else from config.toml in the home. --print-config lists them all.\n" +
			"SIGHUP reads the file again.",
		Example: "  peerctl init && peerd      # found a cluster\n  peerd --token TOKEN        # join one",
		Args:    cobra.NoArgs,
	}
	root.CompletionOptions.HiddenDefaultCmd = true
	flags.register(root.Flags())
	root.RunE = func(cmd *cobra.Command, _ []string) error {
		c, err := flags.load()
		switch {
		case err != nil:
			return cli.Invalid(err)
		case flags.print:
			c.Token = "" // a secret
			_, err = os.Stdout.Write(c.Encode())
			return err
		case flags.check:
			return check(c)
		}
		return run(cmd.Context(), &flags, c)
	}
	cli.Main(root)
}

func check(c config.Config) error {
	if err := api.Check(c); err != nil {
		return err
	}
	err := node.Check(c)
	if errors.Is(err, node.ErrNoCluster) {
		fmt.Fprintln(os.Stderr, "Note:", errs.Explain(err))
	} else if err != nil {
		return err
	}
	fmt.Println("The configuration is valid.")
	return nil
}

func run(ctx context.Context, flags *flags, c config.Config) error {
	hangup := make(chan os.Signal, 1)
	signal.Notify(hangup, syscall.SIGHUP)
	level := zap.NewAtomicLevelAt(levelOf(c.Log))
	logger := newLogger(c.Log, level)
	if err := api.Check(c); err != nil {
		return err
	}
	go shrinkAtRest(ctx)
	d := &daemon{flags: flags, logger: logger, level: level, current: c}
	var healed heals
	for {
		switch err := d.serve(ctx, hangup); {
		case err == nil:
			logger.Info("stopped")
			return nil
		case !errors.Is(err, node.ErrDamaged) || ctx.Err() != nil:
			return err
		case !healed.allow(time.Now()):
			return fmt.Errorf("the data was damaged more than %d times in an hour, so check the disk: %w", maxHeals, err)
		default:
			logger.Error("the data is damaged; restarting to heal", zap.Error(err))
		}
	}
}

// serve runs the node and its API until ctx ends or the node stops.
func (d *daemon) serve(ctx context.Context, hangup <-chan os.Signal) error {
	c := d.current
	n, err := node.Start(c, node.WithLogger(d.logger))
	if err != nil {
		return err
	}
	server, err := api.Serve(n, c, d.logger)
	if err != nil {
		return errors.Join(err, n.Close())
	}
	status := n.Status()
	d.logger.Info("started", zap.String("name", status.Name), zap.String("peer_id", status.PeerID),
		zap.Strings("addresses", status.Addresses), zap.String("home", c.Home), zap.String("version", status.Version))
	if n.IsAuthority() {
		d.logger.Info("to add a member, run `peerctl invite` here, and `peerd --token TOKEN` there")
	}
	d.node, d.server, d.started = n, server, c
	var reloads sync.WaitGroup
	defer reloads.Wait()
	reloads.Go(func() { d.reloadOn(ctx, hangup) })
	select {
	case <-ctx.Done():
	case <-n.Done():
		if !errors.Is(n.Err(), node.ErrStopped) {
			err = n.Err()
		}
	}
	return errors.Join(err, server.Close(), n.Close())
}
