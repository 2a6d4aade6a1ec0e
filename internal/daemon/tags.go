package daemon

import (
	"context"
	"maps"
	"sync/atomic"

	"go.uber.org/zap"

	"github.com/peerd/peerd/client"
	"github.com/peerd/peerd/internal/core/setting"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/localpb"
	"github.com/peerd/peerd/internal/machine/directory"
)

const tagsKey = "tags"

// Tags keeps this member's tags across restarts. It stores the configured tags beside the
// current ones, to tell a tag changed at run time from one changed in the configuration.
type Tags struct {
	*base
	machines *Machines
	stored   atomic.Pointer[localpb.Tags]
}

// applyChange returns a changed copy of tags.
func applyChange(c client.TagChange, tags map[string]string) map[string]string {
	changed := map[string]string{}
	maps.Copy(changed, tags)
	for _, key := range c.Delete {
		delete(changed, key)
	}
	maps.Copy(changed, c.Set)
	return changed
}

// Current returns this member's tags.
func (t *Tags) Current() map[string]string {
	return applyChange(client.TagChange{}, t.stored.Load().Current)
}

// load finds the tags to start with.
func (t *Tags) load() error {
	stored, err := t.store.Local(tagsKey)
	if err != nil {
		return err
	}
	tags := &localpb.Tags{}
	if !wire.Decode(stored, tags) {
		tags.Reset()
	}
	t.stored.Store(tags)
	err = t.save(t.merge(t.Config.Tags))
	t.Config.Tags = t.Current()
	return err
}

// merge applies what has changed in the configuration since it was last seen.
func (t *Tags) merge(configured map[string]string) *localpb.Tags {
	old, change := t.stored.Load(), client.TagChange{Set: maps.Clone(configured)}
	for key, was := range old.Configured {
		if is, kept := configured[key]; !kept {
			change.Delete = append(change.Delete, key)
		} else if is == was {
			delete(change.Set, key)
		}
	}
	tags := &localpb.Tags{Current: applyChange(change, old.Current), Configured: maps.Clone(configured)}
	if err := setting.CheckTags(tags.Current); err != nil {
		t.Logger.Warn("the tags set at run time make way for the configured ones", zap.Error(err))
		tags.Current = tags.Configured
	}
	return tags
}

func (t *Tags) save(tags *localpb.Tags) error {
	if old := t.stored.Swap(tags); maps.Equal(old.Current, tags.Current) && maps.Equal(old.Configured, tags.Configured) {
		return nil
	}
	return t.store.SetLocal(tagsKey, wire.Encode(tags))
}

func (t *Tags) publish(ctx context.Context, tags *localpb.Tags) error {
	same := maps.Equal(t.stored.Load().Current, tags.Current)
	if err := t.save(tags); err != nil || same {
		return err
	}
	_, err := Ask[any](ctx, t.machines, step.Directory, directory.SetTags(tags.Current))
	return err
}
