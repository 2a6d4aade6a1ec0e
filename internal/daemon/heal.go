package daemon

import (
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/peerd/peerd/internal/core/address"
	"github.com/peerd/peerd/internal/core/pause"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/daemon/store"
)

// A member that loses its data loses the directory too, so it keeps some addresses among its
// marks: addressesEach for each of f + rememberedMembers members, since f of them may lie.
// It writes them at most once in rememberEvery.
const (
	rememberedMembers = 3
	addressesEach     = 4
	rememberEvery     = time.Second
)

// openStore opens the store, which sets damaged data aside if there are others to catch up from.
func (d *Daemon) openStore() (err error) {
	self := d.Identity.ID()
	if d.store, err = store.Open(d.Home.Data(), store.Options{
		Owner: slices.Concat(d.Identity.Cluster.ID[:], self[:]), Marks: d.Home.Marks(),
		Sync: d.Config.Storage.Sync, Logger: d.Logger, Fail: d.fail,
	}); err != nil {
		return err
	}
	if loss := d.store.Loss(); loss != nil {
		d.Logger.Error("data was lost", zap.Error(loss))
	}
	return nil
}

// joinAddresses adds the remembered addresses to the configured ones once the
// member has lost data, and with it perhaps the directory.
func (d *Daemon) joinAddresses() []string {
	if d.store == nil || d.store.Losses() == 0 {
		return d.Config.Join
	}
	return slices.Compact(slices.Sorted(slices.Values(slices.Concat(d.Config.Join, d.store.Remembered()))))
}

// rememberOthers keeps in the marks that there are other members, and where.
func (d *Daemon) rememberOthers() {
	for {
		view, changed := d.Cluster.view.get()
		if view != nil && len(view.Members) > 1 {
			d.fail(d.store.Remember(d.addressesOfOthers(view)))
			_ = pause.For(d.ctx, rememberEvery)
		}
		if !receive(d.ctx, changed) {
			return
		}
	}
}

// addressesOfOthers prefers the members that are live.
func (d *Daemon) addressesOfOthers(view *step.View) (addresses []string) {
	var live, down []step.Member
	for _, m := range view.Members {
		switch {
		case m.ID == d.Identity.ID() || !m.Present():
		case m.Live:
			live = append(live, m)
		default:
			down = append(down, m)
		}
	}
	others := slices.Concat(live, down)
	for _, m := range others[:min(len(others), rememberedMembers+d.Identity.Cluster.Faults)] {
		addresses = append(addresses, m.Addrs[:min(len(m.Addrs), addressesEach)]...)
	}
	slices.Sort(addresses)
	return slices.DeleteFunc(addresses, func(text string) bool {
		_, err := address.Parse(text)
		return err != nil
	})
}
