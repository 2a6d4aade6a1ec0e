package node

import (
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/peerd/peerd/internal/core/address"
	"github.com/peerd/peerd/internal/core/pause"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/daemon/store"
)

// The marks keep so many addresses of so many members besides f that may lie, and are brought up to date
// at most every rememberEvery.
const (
	rememberedMembers = 3
	addressesEach     = 4
	rememberEvery     = time.Second
)

// openStore heals damaged data, if that is safe.
func (n *Node) openStore() (err error) {
	self := n.identity.ID()
	if n.store, err = store.Open(n.home.Data(), store.Options{
		Owner: slices.Concat(n.identity.Cluster.ID[:], self[:]), Marks: n.home.Marks(),
		Sync: n.config.Storage.Sync, Logger: n.log, Fail: n.fail,
	}); err != nil {
		return err
	}
	if loss := n.store.Loss(); loss != nil {
		n.log.Error("data was lost", zap.Error(loss))
	}
	return nil
}

// joinAddresses adds the remembered addresses to the configured ones once the
// member has lost data, and with it perhaps the directory.
func (n *Node) joinAddresses() []string {
	if n.store == nil || n.store.Losses() == 0 {
		return n.config.Join
	}
	return slices.Compact(slices.Sorted(slices.Values(slices.Concat(n.config.Join, n.store.Remembered()))))
}

// rememberOthers keeps in the marks that there are other members, and where.
func (n *Node) rememberOthers() {
	for {
		view, changed := n.view.get()
		if view != nil && len(view.Members) > 1 {
			n.fail(n.store.Remember(n.addressesOfOthers(view)))
			_ = pause.For(n.ctx, rememberEvery)
		}
		select {
		case <-changed:
		case <-n.ctx.Done():
			return
		}
	}
}

// addressesOfOthers prefers the members that are live.
func (n *Node) addressesOfOthers(view *step.View) (addresses []string) {
	var live, down []step.Member
	for _, m := range view.Members {
		switch {
		case m.ID == n.identity.ID() || !m.Present():
		case m.Live:
			live = append(live, m)
		default:
			down = append(down, m)
		}
	}
	others := slices.Concat(live, down)
	for _, m := range others[:min(len(others), rememberedMembers+n.identity.Cluster.Faults)] {
		addresses = append(addresses, m.Addrs[:min(len(m.Addrs), addressesEach)]...)
	}
	slices.Sort(addresses)
	return slices.DeleteFunc(addresses, func(text string) bool {
		_, err := address.Parse(text)
		return err != nil
	})
}

// excusePanic is deferred around a machine's code. A machine whose read has failed
// was told "not there", and may trip over that. The node has stopped by then, with
// the real reason. Any other panic is a bug, and goes on.
func (n *Node) excusePanic() {
	if n.store.Failed() {
		_ = recover()
	}
}
