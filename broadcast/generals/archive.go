package generals

import (
	"encoding/binary"
	"fmt"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/generalspb"
)

// maxArchived is how many instances of each algorithm are remembered. They count
// apart because one liar can begin any number of flood-set instances.
const maxArchived = 10_000

// archive keeps a record of each instance on disk:
//
//	record/ALGORITHM/ID  a Record
//	slot/ALGORITHM/N     the key of the record in slot N of a ring
//	count/ALGORITHM      how many instances there have been
type archive struct {
	store  step.Store
	counts map[Algorithm]uint64
}

func (n name) key() []byte { return fmt.Appendf(nil, "record/%s/%s", n.algorithm, n.id) }

// load returns nil for an instance whose rounds never began here.
func (a *archive) load(n name) *generalspb.Record {
	data, ok := a.store.Get(n.key())
	if !ok {
		return nil
	}
	record := &generalspb.Record{}
	if !wire.Decode(data, record) {
		record.Reset() // as if interrupted: the others still know the decision
	}
	return record
}

func (a *archive) save(n name, record *generalspb.Record, out *step.Output) {
	out.Put(n.key(), wire.Encode(record))
}

// enroll gives a new instance a slot, and forgets the one that had it.
func (a *archive) enroll(n name, out *step.Output) {
	countKey := fmt.Appendf(nil, "count/%s", n.algorithm)
	count, cached := a.counts[n.algorithm]
	if !cached {
		data, _ := a.store.Get(countKey)
		count, _ = binary.Uvarint(data)
	}
	slot := fmt.Appendf(nil, "slot/%s/%d", n.algorithm, count%maxArchived)
	if oldest, ok := a.store.Get(slot); ok {
		out.Delete(oldest)
	}
	a.counts[n.algorithm] = count + 1
	out.Put(slot, n.key())
	out.Put(countKey, binary.AppendUvarint(nil, count+1))
}

func resultOf(record *generalspb.Record) Result {
	outcome := record.Outcome
	result := Result{Decision: outcome.Decision, Vector: outcome.Vector, Faults: int(outcome.Faults), Missed: record.Missed}
	// These lists were checked before they were stored.
	result.Replicas, _ = member.IDsFrom(outcome.Replicas)
	result.Silent, _ = member.IDsFrom(record.Silent)
	result.Late, _ = member.IDsFrom(record.Late)
	return result
}
