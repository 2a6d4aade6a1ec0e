package main

import (
	"context"
	"errors"
	"os"

	"go.uber.org/zap"

	"github.com/peerd/peerd/api"
	"github.com/peerd/peerd/config"
	"github.com/peerd/peerd/internal/core/errs"
	"github.com/peerd/peerd/node"
)

// daemon is what a reload or a restart changes.
type daemon struct {
	flags  *flags
	logger *zap.Logger
	level  zap.AtomicLevel
	node   *node.Node
	server *api.Server
	// started is the configuration at the start, and current that of the last reload.
	started, current config.Config
}

// reloadOn has a goroutine of its own, so that a reload which waits for a full
// disk does not keep the daemon from stopping.
func (d *daemon) reloadOn(ctx context.Context, hangup <-chan os.Signal) {
	for {
		select {
		case <-hangup:
			d.reload(ctx)
		case <-d.node.Done():
			return
		}
	}
}

// reload checks everything before it changes anything.
func (d *daemon) reload(ctx context.Context) {
	c, err := d.flags.load()
	if err == nil {
		err = errors.Join(node.Check(c), api.Check(c))
	}
	if err == nil {
		err = d.server.Reload(c)
	}
	if err != nil {
		d.logger.Error("not reloaded; the old settings stay", zap.String("error", errs.Explain(err)))
		return
	}
	if err := d.node.Reload(ctx, c); err != nil {
		d.logger.Error("reloaded only in part", zap.Error(err))
		return
	}
	// Whichever level says more is the one to report the reload at.
	d.level.SetLevel(min(d.level.Level(), levelOf(c.Log)))
	changed, _ := d.current.Changes(&c)
	if _, restart := d.started.Changes(&c); len(restart) > 0 {
		d.logger.Warn("some changes take a restart", zap.Strings("keys", restart))
	}
	d.logger.Info("reloaded", zap.Strings("changed", changed))
	d.level.SetLevel(levelOf(c.Log))
	d.current = c
}
