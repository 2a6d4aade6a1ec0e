package node

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/peerd/peerd/internal/core/pause"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/daemon/store"
)

const (
	// Every mendEvery, up to mendsPerRound damaged payloads are looked at again.
	mendEvery     = time.Second
	mendsPerRound = 1024
	// mendWait is how long a handler waits for a payload before its run counts as failed.
	mendWait = time.Minute
)

var errMending = errors.New("it is being fetched again from the neighbors")

// mending holds the delivered payloads that are known to be damaged.
type mending struct {
	mu   sync.Mutex
	bad  map[step.Blob]*store.BadPayloadError
	wake chan struct{}
}

// add reports whether the payload is new among them.
func (m *mending) add(bad *store.BadPayloadError) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	_, known := m.bad[bad.Blob]
	m.bad[bad.Blob] = bad
	signal(m.wake)
	return !known
}

func (m *mending) remove(blob step.Blob) {
	m.mu.Lock()
	defer m.mu.Unlock()
	delete(m.bad, blob)
}

// list returns them in random order.
func (m *mending) list() []*store.BadPayloadError {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.Collect(maps.Values(m.bad))
}

// problems names the first few, for Status.
func (m *mending) problems() (problems []string) {
	const shown = 3
	for _, bad := range m.list() {
		problems = append(problems, fmt.Sprintf("%v; %v", bad, errMending))
	}
	if slices.Sort(problems); len(problems) > shown {
		return append(problems[:shown], fmt.Sprintf("%d more payloads are damaged, and are being fetched again", len(problems)-shown))
	}
	return problems
}

// mend has a bad payload fetched again. It reports false if retention has removed it.
func (n *Node) mend(bad *store.BadPayloadError) (held bool, err error) {
	if err = n.withStore(func() (err error) { held, err = n.store.Holds(bad.Blob); return err }); !held {
		return false, err
	}
	if n.mending.add(bad) {
		n.log.Error("a payload is damaged; fetching it again", zap.Error(bad))
	}
	n.tell(step.Everyone, step.Note{To: step.Transfer, Event: step.Mend{Blob: bad.Blob, Manifest: bad.Manifest}})
	return true, nil
}

// followMends asks for each damaged payload until it is whole, or no longer held.
func (n *Node) followMends() {
	for {
		select {
		case <-n.mending.wake:
		case <-n.ctx.Done():
			return
		}
		if pause.For(n.ctx, mendEvery) != nil {
			return
		}
		all := n.mending.list()
		for _, bad := range all[:min(len(all), mendsPerRound)] {
			n.recheck(bad)
		}
		if len(all) > 0 {
			signal(n.mending.wake)
		}
	}
}

func (n *Node) recheck(was *store.BadPayloadError) {
	err := n.store.Recheck(was)
	if err == nil {
		n.mending.remove(was.Blob)
		n.log.Info("a damaged payload is whole again", zap.Stringer("file", was.Blob))
	} else if bad, ok := errors.AsType[*store.BadPayloadError](err); ok {
		if held, _ := n.mend(bad); !held {
			n.mending.remove(was.Blob)
		}
	}
}

// awaitWhole gives a damaged payload time to be mended. Whatever else is wrong
// with it shows when it is read.
func (n *Node) awaitWhole(ctx context.Context, id string) {
	ctx, cancel := context.WithTimeout(ctx, mendWait)
	defer cancel()
	p, err := n.Payload(id)
	for err == nil && errors.Is(p.Copy(io.Discard), errMending) {
		err = pause.For(ctx, mendEvery)
	}
}
