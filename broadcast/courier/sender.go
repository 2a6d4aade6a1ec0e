package courier

import (
	"slices"
	"time"

	"github.com/peerd/peerd/broadcast/internal/routing"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/wire/courierpb"
)

const (
	// A message costs its size plus messageCost, so one sender gets about 8,000
	// small messages or 128 MiB a second.
	messageCost = 16 << 10
	senderRate  = 128 << 20
	senderBurst = 64 << 20
	maxRuns     = 4
	// A run is one start of a sender, and the courier remembers maxRuns of them. Messages of a run
	// that it has forgotten cannot be told from replays. So all runs but the latest share a rate
	// limit of their own, earlierShare times smaller.
	earlierShare = 8
	// Taking in such a run may push out another, whose messages then pass for new and are relayed
	// again. A liar could keep them circling for ever that way, so it happens at most once in
	// earlierEvery, by when the copies have died out.
	earlierEvery = 10 * time.Second
	// window is how far a message may trail its sender's newest.
	window = 512
)

// sender is what the courier keeps about one member's messages.
type sender struct {
	// runs has the one with the highest boot first, and then the last heard of.
	runs []*run
	// earlierAt is when a run that is not the latest may next be taken in.
	earlierAt time.Duration
}

// run holds the recent messages of one of the sender's starts, by number modulo window.
type run struct {
	id, boot uint64
	messages map[uint16]*seenMessage
}

// seenMessage is how far this member has passed a message on.
type seenMessage struct {
	number uint64
	mark   routing.Mark
	// relayed has a bit for each of the header's paths.
	relayed uint64
}

func (m *Machine) sender(id member.ID) *sender {
	if m.senders[id] == nil {
		m.senders[id] = &sender{}
	}
	return m.senders[id]
}

// isLatest reports whether h is from the latest of the sender's starts so far.
func (s *sender) isLatest(h *courierpb.Header) bool {
	return len(s.runs) == 0 || h.Run == s.runs[0].id || h.Boot > s.runs[0].boot
}

func (s *sender) find(runID, number uint64) *seenMessage {
	for _, r := range s.runs {
		if seen := r.messages[uint16(number%window)]; r.id == runID && seen != nil && seen.number == number {
			return seen
		}
	}
	return nil
}

// remember records a verified message. It returns nil for one that is too old
// to tell from a replay.
func (s *sender) remember(now time.Duration, h *courierpb.Header) *seenMessage {
	i := slices.IndexFunc(s.runs, func(r *run) bool { return r.id == h.Run })
	if i < 0 {
		switch {
		case s.isLatest(h):
			i = 0
		case now < s.earlierAt:
			return nil
		default:
			i, s.earlierAt = 1, now+earlierEvery
		}
		s.runs = slices.Insert(s.runs[:min(len(s.runs), maxRuns-1)], i, &run{h.Run, h.Boot, map[uint16]*seenMessage{}})
	}
	messages, place := s.runs[i].messages, uint16(h.Number%window)
	if seen := messages[place]; seen != nil && seen.number > h.Number {
		return nil
	}
	messages[place] = &seenMessage{number: h.Number}
	return messages[place]
}
