package node

import (
	"context"

	"github.com/peerd/peerd/config"
)

// Reload takes up c's tags, handlers and retention limits, and ignores the rest.
// If c does not pass Check, nothing changes.
func (n *Node) Reload(ctx context.Context, c config.Config) error {
	if err := Check(c); err != nil {
		return err
	}
	return n.reconfigure(func() error {
		n.retention.Store(&c.Storage)
		if err := n.setHandlers(c.Handlers); err != nil {
			return err
		}
		return n.publishTags(ctx, n.mergeTags(c.Tags))
	})
}

// reconfigure runs change, alone and unless the node has stopped. Close waits for it.
func (n *Node) reconfigure(change func() error) error {
	n.reconfiguring.Lock()
	defer n.reconfiguring.Unlock()
	if err := n.Err(); err != nil {
		return err
	}
	return change()
}
