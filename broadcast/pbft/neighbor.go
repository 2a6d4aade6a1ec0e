package pbft

import (
	"cmp"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
)

const (
	// progressEvery is the least time between two reports to a neighbor. They
	// stop when both stand at the same place, and thin out to maxProgressEvery
	// while neither moves.
	progressEvery    = 200 * time.Millisecond
	maxProgressEvery = 3 * time.Second
	// A neighbor waits between answers, for as long as the last one cost: so it
	// cannot keep this member reading its disk.
	serveBytesPerSecond = 64 << 20
	serveCost           = 2 * time.Millisecond
	serveBlockCost      = 100 * time.Microsecond
	serveCheckpointCost = 100 * time.Millisecond
)

// place is where a member stands. The view is the last that it entered.
type place struct{ epoch, view, height uint64 }

// neighbor is what is known of one neighbor. Nothing that it says is trusted.
type neighbor struct {
	id member.ID
	// at is its last report, if known. If down, its link has closed since.
	at          place
	known, down bool
	// told is our last report. The next is not sent before report.at.
	told   place
	report backoff

	// Its frames wait for freeAt: a report if it wantsAnswer, blocks from the number
	// that it wants, and headers back from the one that it traces.
	wantsAnswer   bool
	wants, traces uint64
	freeAt        time.Duration
	// newViewAt is when it may next be sent the proof of our view.
	newViewAt time.Duration
	// compareAt and conflictAt space out the checks of its log against ours.
	compareAt, conflictAt time.Duration

	supplier
}

func (m *Machine) place() place { return place{m.epoch(), m.newView.GetView(), m.head.seq} }

func (m *Machine) neighbor(id member.ID) *neighbor {
	for _, n := range m.catchUp.neighbors {
		if n.id == id {
			return n
		}
	}
	return nil
}

func (m *Machine) onNeighbors(overlay step.Neighbors) {
	neighbors := make([]*neighbor, len(overlay.IDs))
	for i, id := range overlay.IDs {
		neighbors[i] = cmp.Or(m.neighbor(id), &neighbor{id: id})
	}
	m.catchUp.neighbors, m.catchUp.overlay = neighbors, overlay
	m.wake(m.now)
}

// onLink forgets where a neighbor stood, since it may restart with less.
func (m *Machine) onLink(id member.ID, up bool) {
	n := m.neighbor(id)
	if n == nil {
		return
	}
	n.at, n.known, n.down = place{}, false, !up
	if up {
		n.report = backoff{}
	} else if m.catchUp.asked == n {
		m.catchUp.asked = nil
		n.requeue(m.now)
	}
	m.wake(m.now)
}

func (m *Machine) onFrame(e step.Frame) {
	var frame pbftpb.Frame
	n := m.neighbor(e.From)
	if n == nil || !wire.Decode(e.Data, &frame) {
		return
	}
	switch kind := frame.Kind.(type) {
	case *pbftpb.Frame_Progress:
		m.onProgress(n, kind.Progress)
	case *pbftpb.Frame_NewView:
		m.onNewView(kind.NewView)
	case *pbftpb.Frame_Fetch:
		if !m.halted() { // or it would lead others into its fork
			n.wants = kind.Fetch
		}
	case *pbftpb.Frame_History:
		m.onHistory(n, kind.History.GetBlocks())
	case *pbftpb.Frame_Checkpoint:
		m.onCheckpoint(n, kind.Checkpoint)
	case *pbftpb.Frame_Trace:
		n.traces = kind.Trace
	case *pbftpb.Frame_Ancestry:
		m.onAncestry(n, kind.Ancestry.GetHeaders())
	case *pbftpb.Frame_Conflict:
		m.onConflict(n, kind.Conflict)
	}
	m.wake(m.now)
}

func (m *Machine) onProgress(n *neighbor, pb *pbftpb.Progress) {
	m.compareLogs(n, pb)
	if n.at.height <= m.head.seq {
		n.aheadSince, n.aheadTo = m.now, pb.GetHeight()
	}
	n.at, n.known, n.down = place{pb.GetEpoch(), pb.GetView(), pb.GetHeight()}, true, false
	n.wantsAnswer = n.wantsAnswer || pb.GetWantsAnswer()
	if here := m.place(); n.at.epoch == here.epoch && n.at.view < here.view && m.now >= n.newViewAt {
		n.newViewAt = m.now + progressEvery
		m.out.Send(n.id, wire.Encode(&pbftpb.Frame{Kind: &pbftpb.Frame_NewView{NewView: m.newView}}))
	}
}

// tendNeighbors compares places with the neighbors, and serves their fetches.
func (m *Machine) tendNeighbors() {
	here := m.place()
	for _, n := range m.catchUp.neighbors {
		if n.told != here && !n.down && n.report.wait > progressEvery {
			n.report = backoff{}
		}
		if (!n.known || n.at != here) && m.reached(n.report.at) {
			n.report.wait = min(max(n.report.wait+n.report.wait/2, progressEvery), maxProgressEvery)
			if n.told != here && !n.down {
				n.report.wait = progressEvery
			}
			n.report.at = m.now + n.report.wait
			m.wake(n.report.at)
			m.tellPlace(n, true)
		}
		if (n.wantsAnswer || n.wants > 0 || n.traces > 0) && m.reached(n.freeAt) {
			m.serve(n)
		}
	}
}

func (m *Machine) tellPlace(n *neighbor, wantsAnswer bool) {
	n.told, n.wantsAnswer = m.place(), false
	pb := &pbftpb.Progress{Epoch: n.told.epoch, View: n.told.view, Height: n.told.height, WantsAnswer: wantsAnswer, Digest: m.head.digest[:]}
	m.out.Early.Send(n.id, wire.Encode(&pbftpb.Frame{Kind: &pbftpb.Frame_Progress{Progress: pb}}))
}

func (m *Machine) serve(n *neighbor) {
	n.freeAt = m.now + serveCost
	if n.wantsAnswer {
		m.tellPlace(n, false)
	}
	if n.traces > 0 {
		m.serveAncestry(n)
	}
	if n.wants > 0 {
		frame := m.history(n.wants)
		answer := wire.Encode(frame)
		m.out.Early.Send(n.id, answer)
		m.out.Count("pbft_history_bytes_sent", len(answer))
		n.wants = 0
		n.freeAt += time.Duration(len(answer)) * time.Second / serveBytesPerSecond
		n.freeAt += time.Duration(len(frame.GetHistory().GetBlocks())) * serveBlockCost
		if frame.GetCheckpoint() != nil {
			n.freeAt += serveCheckpointCost
		}
	}
}
