package broadcast

import (
	"bytes"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/broadcastpb"
)

// A replica that loses data forgets which batches it has signed, and could sign a rival
// of one. So its mark, which lies outside the data, names for each source the latest
// start that it has voted for. After a loss it retires all those starts. A source that
// needs its vote is told so, and opens a new stream, as if it had restarted.

func (m *Machine) storeMark(out *step.Output) {
	mark := &broadcastpb.Mark{}
	for _, id := range member.Sorted(m.sources) {
		if below := m.sources[id].signedBelow; below > 0 {
			mark.Sources = append(mark.Sources, &broadcastpb.Signed{Source: id[:], Below: below})
		}
	}
	if len(mark.Sources) > 0 {
		out.Mark = wire.Encode(mark)
	}
}

// recoverVotes brings the mark and the data into line, at the start.
func (m *Machine) recoverVotes(out *step.Output) {
	var mark broadcastpb.Mark
	wire.Decode(m.env.Mark, &mark)
	for _, signed := range mark.Sources {
		if id, ok := member.IDFrom(signed.Source); ok {
			m.source(id).signedBelow = signed.Below
		}
	}
	// The mark may lack what an earlier release signed, or what a power cut took from it.
	for _, s := range m.sources {
		for k := range s.votes {
			s.signedBelow = max(s.signedBelow, bootOfVote(k)+1)
		}
		for _, stream := range s.streams {
			if stream.last.Guarantee == step.Reliable {
				s.signedBelow = max(s.signedBelow, stream.last.Boot+1)
			}
		}
	}
	m.storeMark(out)
	if seen, _ := m.env.Store.Get([]byte{keyLosses}); m.env.Losses == 0 || bytes.Equal(seen, number(m.env.Losses)) {
		return
	}
	for _, id := range member.Sorted(m.sources) {
		if s := m.sources[id]; s.signedBelow > s.retired {
			s.retire(s.signedBelow, out)
		}
	}
	out.Put([]byte{keyLosses}, number(m.env.Losses))
}
