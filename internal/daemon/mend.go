package daemon

import (
	"errors"
	"fmt"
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

// mender has damaged payloads fetched again from the neighbors, until they are whole.
type mender struct {
	*base
	machines *Machines

	mu   sync.Mutex
	bad  map[step.Blob]*store.BadPayloadError
	wake chan struct{}
}

// add lists a damaged payload, and reports whether it was not listed yet.
func (m *mender) add(bad *store.BadPayloadError) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	_, known := m.bad[bad.Blob]
	m.bad[bad.Blob] = bad
	signal(m.wake)
	return !known
}

func (m *mender) remove(blob step.Blob) {
	m.mu.Lock()
	defer m.mu.Unlock()
	delete(m.bad, blob)
}

// list returns them in random order.
func (m *mender) list() []*store.BadPayloadError {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.Collect(maps.Values(m.bad))
}

// problems names the first few, for Status.
func (m *mender) problems() (problems []string) {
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
func (m *mender) mend(bad *store.BadPayloadError) (held bool, err error) {
	if err = m.withStore(func() (err error) { held, err = m.store.Holds(bad.Blob); return err }); !held {
		return false, err
	}
	if m.add(bad) {
		m.Logger.Error("a payload is damaged; fetching it again", zap.Error(bad))
	}
	m.machines.tell(step.Everyone, step.Note{To: step.Transfer, Event: step.Mend{Blob: bad.Blob, Manifest: bad.Manifest}})
	return true, nil
}

// run asks for each damaged payload until it is whole, or no longer held.
func (m *mender) run() {
	for receive(m.ctx, m.wake) && pause.For(m.ctx, mendEvery) == nil {
		all := m.list()
		for _, bad := range all[:min(len(all), mendsPerRound)] {
			m.recheck(bad)
		}
		if len(all) > 0 {
			signal(m.wake)
		}
	}
}

func (m *mender) recheck(was *store.BadPayloadError) {
	err := m.store.Recheck(was)
	if err == nil {
		m.remove(was.Blob)
		m.Logger.Info("a damaged payload is whole again", zap.Stringer("file", was.Blob))
	} else if bad, ok := errors.AsType[*store.BadPayloadError](err); ok {
		if held, _ := m.mend(bad); !held {
			m.remove(was.Blob)
		}
	}
}
