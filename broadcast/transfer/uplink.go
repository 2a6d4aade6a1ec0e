package transfer

import (
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/step"
)

const (
	// queueTime is how much of the link's time may wait in queues, ours or the network's. A commit
	// passes through about five members' queues.
	queueTime = 14 * time.Millisecond
	// A piece takes about pieceTime of it. Smaller ones would cost more processor time than they save.
	pieceTime  = 4 * time.Millisecond
	leastPiece = 8 << 10
	// shares is how many peers the window is divided among, if so many wait. Small shares keep
	// one sender's pieces from piling up at a receiver's link.
	shares = 16

	// Until the rate is measured, a long round trip may mean a slow link as well as a long one.
	// The window is then at most firstWindow, and a piece is late after firstLate.
	firstWindow = 64 << 10
	firstLate   = 250 * time.Millisecond

	// A peer on this host crosses no link, and may have localWindow bytes on their way.
	localWindow = 2 << 20
	// A piece counts as lost after lostAfter.
	lostAfter   = 8 * time.Second
	longestTrip = 500 * time.Millisecond
)

// uplink keeps this member's link busy, and its queues short.
//
// A kernel takes megabytes for each connection at once, and whatever is sent next waits behind
// them. So chunks leave in pieces, which their receivers acknowledge, and the pieces on their way
// to all peers together fit in one window: what the link carries in a round trip and queueTime.
//
// Say it carries 2.5 MB/s, and a round trip on an idle link takes 5 ms. The window is then 50 KB.
// If the link can carry more, the acknowledgements come back sooner than in 20 ms, the measured
// rate rises, and the window with it. If it carries less, both fall.
//
// A piece that is late no longer counts toward the window, and only holds up its own receiver.
// So a peer that is slow, or feigns it, cannot idle the link.
type uplink struct {
	meter
	// counted holds the pieces that count toward the window, oldest first. They are of so many bytes.
	counted []*piece
	bytes   int
	// trip is the round trip of a piece that meets no queue.
	trip time.Duration
	// witnesses holds the peers whose pieces have found the link busy, in the sample under way.
	// Up to f of them prove nothing: they may be slow themselves, or feign it.
	witnesses []*peer
}

// flight is what is on its way to one peer.
type flight struct {
	pieces   []*piece
	inFlight int
	// serial is the number of the last piece.
	serial uint64
	// trip is the shortest that a piece has taken, or zero.
	trip time.Duration
}

type piece struct {
	serial uint64
	size   int
	sentAt time.Duration
	// filled says that the window was full behind it.
	counted, filled bool
}

func (u *uplink) window() int {
	window := max(u.bytesIn(u.trip*5/4+queueTime), 4*leastPiece)
	if u.sampledAt == 0 {
		return min(window, firstWindow)
	}
	return window
}

// pieceFor is how much of the rest of a chunk the next piece to p carries. Pieces come out even.
func (u *uplink) pieceFor(p *peer, rest int) int {
	if p.local {
		return rest
	}
	size := max(u.bytesIn(pieceTime), leastPiece)
	pieces := max((rest+size/2)/size, 1)
	return (rest + pieces - 1) / pieces
}

// lateAt is when the oldest piece that counts stops doing so, or step.Never.
func (u *uplink) lateAt() time.Duration {
	if len(u.counted) == 0 {
		return step.Never
	}
	if u.sampledAt == 0 {
		return u.counted[0].sentAt + firstLate
	}
	return u.counted[0].sentAt + 2*max(u.timeFor(u.window()), u.trip)
}

// hasRoom reports whether a piece may leave for another host.
func (u *uplink) hasRoom(now time.Duration) bool {
	for u.lateAt() <= now {
		u.discount(u.counted[0])
	}
	return u.bytes < u.window()
}

func (u *uplink) discount(p *piece) {
	if p.counted {
		p.counted, u.bytes = false, u.bytes-p.size
	}
	for len(u.counted) > 0 && !u.counted[0].counted {
		u.counted = u.counted[1:]
	}
}

// send notes a piece for p, and returns its serial number. That rises by a random step, so
// that p cannot acknowledge a piece before it has arrived.
func (u *uplink) send(now time.Duration, p *peer, size int, rise uint32) uint64 {
	p.serial += 1 + uint64(rise)
	sent := &piece{serial: p.serial, size: size, sentAt: now, counted: !p.local}
	p.pieces, p.inFlight = append(p.pieces, sent), p.inFlight+size
	if sent.counted {
		u.counted, u.bytes = append(u.counted, sent), u.bytes+size
		sent.filled = u.bytes >= u.window()
	}
	return p.serial
}

// acknowledge settles p's pieces up to a serial number. It takes so many peers to show that
// the link is busy, and reports whether p's round trip has become shorter.
func (u *uplink) acknowledge(now time.Duration, p *peer, serial uint64, enough int) (nearer bool) {
	for range slices.IndexFunc(p.pieces, func(sent *piece) bool { return sent.serial == serial }) + 1 {
		done := u.settle(p)
		if p.local {
			continue
		}
		took := max(now-done.sentAt, 1)
		if p.trip == 0 || took < p.trip {
			p.trip, nearer = took, true
		}
		busy := done.filled || took >= u.timeFor(u.window())
		if busy && !slices.Contains(u.witnesses, p) {
			u.witnesses = append(u.witnesses, p)
		}
		if u.count(now, done.size, busy, len(u.witnesses) >= enough) {
			u.witnesses = nil
		}
	}
	return nearer
}

// setTrip takes the shortest round trip that more than f peers have shown, or the longest of fewer.
func (u *uplink) setTrip(peers []*peer, faults int) {
	var trips []time.Duration
	for _, p := range peers {
		if p.trip > 0 {
			trips = append(trips, p.trip)
		}
	}
	if slices.Sort(trips); len(trips) > 0 {
		u.trip = min(trips[min(faults, len(trips)-1)], longestTrip)
	}
}

func (u *uplink) settle(p *peer) *piece {
	oldest := p.pieces[0]
	p.pieces, p.inFlight = p.pieces[1:], p.inFlight-oldest.size
	u.discount(oldest)
	return oldest
}

func (u *uplink) forget(p *peer) {
	for len(p.pieces) > 0 {
		u.settle(p)
	}
}
