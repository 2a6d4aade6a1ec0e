package daemon

import (
	"context"

	"github.com/peerd/peerd/client"
	"github.com/peerd/peerd/config"
	"github.com/peerd/peerd/internal/core/errs"
	"github.com/peerd/peerd/internal/core/setting"
	"github.com/peerd/peerd/internal/core/wire/localpb"
)

// Reload takes up c's tags, handlers and retention limits, and ignores the rest.
// If c does not pass Check, nothing changes.
func (d *Daemon) Reload(ctx context.Context, c config.Config) error {
	if err := Check(c); err != nil {
		return err
	}
	return d.reconfigure(func() error {
		d.retention.Store(&c.Storage)
		if err := d.handlers.set(c.Handlers); err != nil {
			return err
		}
		return d.Tags.publish(ctx, d.Tags.merge(c.Tags))
	})
}

// reconfigure runs change, alone and unless the member has stopped. Close waits for it.
func (d *Daemon) reconfigure(change func() error) error {
	d.reconfiguring.Lock()
	defer d.reconfiguring.Unlock()
	if err := d.Err(); err != nil {
		return err
	}
	return change()
}

// ChangeTags stores and publishes a change, and returns the tags that result.
func (d *Daemon) ChangeTags(ctx context.Context, change client.TagChange) (map[string]string, error) {
	err := d.reconfigure(func() error {
		old := d.Tags.stored.Load()
		tags := &localpb.Tags{Current: applyChange(change, old.Current), Configured: old.Configured}
		if err := setting.CheckTags(tags.Current); err != nil {
			return errs.Mark(client.ErrInvalid, err)
		}
		return d.Tags.publish(ctx, tags)
	})
	return d.Tags.Current(), err
}
