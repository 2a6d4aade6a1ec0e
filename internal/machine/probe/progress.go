package probe

import (
	"maps"
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/timer"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/probepb"
)

const (
	// Transfer does not say when a fetch ends, so its last note holds for fetchLife.
	fetchLife  = 3 * time.Second
	maxFetches = 1024
	// slowestRate, in bytes a second, bounds how long a liar can prolong a wait by reporting
	// one more byte now and then.
	slowestRate = 16 << 10
)

// reporting spaces the reports for one request.
var reporting = timer.Backoff{First: askEvery / 2, Max: askEvery / 2}

// batch names a batch.
type batch struct {
	stream step.Stream
	seq    uint64
}

// fetch is Transfer's last note about a batch.
type fetch struct {
	step.Fetching
	expires time.Duration
}

// fetches holds how far the large payloads that this member is fetching have got.
type fetches map[batch]fetch

func (f fetches) note(now time.Duration, note step.Fetching) {
	key := batch{note.Stream, note.Seq}
	if _, known := f[key]; !known {
		maps.DeleteFunc(f, func(_ batch, old fetch) bool { return old.expires <= now })
		if len(f) >= maxFetches {
			return
		}
	}
	f[key] = fetch{note, now + fetchLife}
}

// report tells the asker how far the payload has got here: once for each repeat of the
// request, since a report can be lost, and in between if there is news. A small message has
// no fetch, and so costs no report.
func (m *Machine) report(now time.Duration, asker member.ID, r *request, out *step.Output) {
	f := m.fetches[batch{step.Stream(r.Stream), r.Seq}]
	if f.expires <= now || f.Have <= 0 || f.Have == r.reported || !r.report.Due(now, reporting) {
		return
	}
	r.reported = f.Have
	// An earlier release ignores this only because it has a Seq and no Stream: see probe.proto.
	data := wire.Encode(&probepb.Routed{Probe: r.Probe, Seq: r.Seq, Have: uint64(f.Have)})
	out.Early.Tell(step.Courier, step.SendRouted{To: []member.ID{asker}, Proto: step.Probe, Data: data})
}

// takeReport notes a missing member's figure. That may fall, as when the member has restarted.
func (p *probe) takeReport(now time.Duration, from member.ID, claimed uint64) {
	if p.ask.Size <= 0 {
		return
	}
	have := int64(min(claimed, uint64(p.ask.Size)))
	if have > p.Have[from] {
		p.extend(now)
	}
	p.Have[from] = have
}

// extend starts the timeout anew, if the Ask allows that.
func (p *probe) extend(now time.Duration) {
	if p.ask.Extend {
		allowance := time.Duration(p.ask.Size/slowestRate) * time.Second
		p.ends = min(now, p.began+allowance) + p.ask.Timeout
	}
}

// peek returns a copy, because the caller reads it while the machine works on.
func (m *Machine) peek(call step.CallID) *Answers {
	for _, p := range m.probes {
		if p.call == call {
			return &Answers{After: maps.Clone(p.After), Missing: slices.Clone(p.Missing), Have: maps.Clone(p.Have)}
		}
	}
	return nil
}
