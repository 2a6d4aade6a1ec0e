package node

import (
	"context"
	"maps"

	"go.uber.org/zap"

	"github.com/peerd/peerd/internal/core/errs"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/localpb"
	"github.com/peerd/peerd/internal/machine/directory"
)

const tagsKey = "tags"

// applyChange returns a changed copy of tags.
func applyChange(c TagChange, tags map[string]string) map[string]string {
	changed := map[string]string{}
	maps.Copy(changed, tags)
	for _, key := range c.Delete {
		delete(changed, key)
	}
	maps.Copy(changed, c.Set)
	return changed
}

// Tags returns this member's tags.
func (n *Node) Tags() map[string]string { return applyChange(TagChange{}, n.tags.Load().Current) }

// ChangeTags returns the tags that result. A change lasts across restarts, until
// the configuration changes that tag.
func (n *Node) ChangeTags(ctx context.Context, change TagChange) (map[string]string, error) {
	err := n.reconfigure(func() error {
		old := n.tags.Load()
		tags := &localpb.Tags{Current: applyChange(change, old.Current), Configured: old.Configured}
		if err := directory.CheckTags(tags.Current); err != nil {
			return errs.Mark(ErrInvalid, err)
		}
		return n.publishTags(ctx, tags)
	})
	return n.Tags(), err
}

// loadTags finds the tags to start with.
func (n *Node) loadTags() error {
	stored, err := n.store.Local(tagsKey)
	if err != nil {
		return err
	}
	tags := &localpb.Tags{}
	if !wire.Decode(stored, tags) {
		tags.Reset()
	}
	n.tags.Store(tags)
	err = n.saveTags(n.mergeTags(n.config.Tags))
	n.config.Tags = n.Tags()
	return err
}

// mergeTags applies what has changed in the configuration since it was last seen.
func (n *Node) mergeTags(configured map[string]string) *localpb.Tags {
	old, change := n.tags.Load(), TagChange{Set: maps.Clone(configured)}
	for key, was := range old.Configured {
		if is, kept := configured[key]; !kept {
			change.Delete = append(change.Delete, key)
		} else if is == was {
			delete(change.Set, key)
		}
	}
	tags := &localpb.Tags{Current: applyChange(change, old.Current), Configured: maps.Clone(configured)}
	if err := directory.CheckTags(tags.Current); err != nil {
		n.log.Warn("the tags set at run time make way for the configured ones", zap.Error(err))
		tags.Current = tags.Configured
	}
	return tags
}

func (n *Node) saveTags(tags *localpb.Tags) error {
	if old := n.tags.Swap(tags); maps.Equal(old.Current, tags.Current) && maps.Equal(old.Configured, tags.Configured) {
		return nil
	}
	return n.store.SetLocal(tagsKey, wire.Encode(tags))
}

func (n *Node) publishTags(ctx context.Context, tags *localpb.Tags) error {
	same := maps.Equal(n.tags.Load().Current, tags.Current)
	if err := n.saveTags(tags); err != nil || same {
		return err
	}
	_, err := ask[any](ctx, n, step.Directory, directory.SetTags(tags.Current))
	return err
}
