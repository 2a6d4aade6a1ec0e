package pbft

import (
	"cmp"
	"slices"
	"time"

	"github.com/peerd/peerd/broadcast/pbft/internal/chain"
	"github.com/peerd/peerd/broadcast/pbft/internal/consensus"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/timer"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
)

const (
	// progressEvery is the least time between two reports to a neighbor. They stop when
	// both stand at the same place.
	progressEvery = 200 * time.Millisecond

	// A neighbor waits between answers, for as long as the last one cost: so it
	// cannot keep this member reading its disk.
	serveBytesPerSecond = 64 << 20
	serveCost           = 2 * time.Millisecond
	serveBlockCost      = 100 * time.Microsecond
	serveCheckpointCost = 100 * time.Millisecond
)

// reportAfter spaces the reports to a neighbor while neither log moves.
var reportAfter = timer.Backoff{First: progressEvery, Max: 3 * time.Second, Gentle: true}

// neighbors compares this member's place in the log with each neighbor's, and serves what they
// ask for. stateTransfer does the asking.
type neighbors struct {
	*chain.Context
	consensus *consensus.Agreement
	archive   *archive

	overlay step.Neighbors
	list    []*neighbor
}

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
	report timer.Retry

	// Its frames wait for freeAt: a report if it wantsAnswer, blocks from the number
	// that it wants, perhaps bare, and headers back from the one that it traces.
	wantsAnswer   bool
	bare          *pbftpb.BareFetch
	wants, traces uint64
	freeAt        time.Duration
	// newViewAt is when it may next be sent the proof of our view.
	newViewAt time.Duration
	// compareAt and conflictAt space out the checks of its log against ours.
	compareAt, conflictAt time.Duration

	supplier
}

func (ns *neighbors) place() place {
	return place{ns.Epoch(), ns.consensus.NewView.GetView(), ns.Head.Seq}
}

func (ns *neighbors) find(id member.ID) *neighbor {
	for _, n := range ns.list {
		if n.id == id {
			return n
		}
	}
	return nil
}

func (ns *neighbors) set(overlay step.Neighbors) {
	list := make([]*neighbor, len(overlay.IDs))
	for i, id := range overlay.IDs {
		list[i] = cmp.Or(ns.find(id), &neighbor{id: id})
	}
	ns.list, ns.overlay = list, overlay
	ns.Wake()
}

// onLink forgets where a neighbor stood, since it may restart with less. It returns the
// neighbor, or nil if id is none.
func (ns *neighbors) onLink(id member.ID, up bool) *neighbor {
	n := ns.find(id)
	if n != nil {
		if n.at, n.known, n.down = (place{}), false, !up; up {
			n.report = timer.Retry{}
		}
		ns.Wake()
	}
	return n
}

// onProgress notes where a neighbor stands, and sends one in an earlier view the proof of this one.
func (ns *neighbors) onProgress(n *neighbor, pb *pbftpb.Progress) {
	if n.at.height <= ns.Head.Seq {
		n.aheadSince, n.aheadTo = ns.Now, pb.GetHeight()
	}
	n.at, n.known, n.down = place{pb.GetEpoch(), pb.GetView(), pb.GetHeight()}, true, false
	n.wantsAnswer = n.wantsAnswer || pb.GetWantsAnswer()
	if here := ns.place(); n.at.epoch == here.epoch && n.at.view < here.view && ns.Now >= n.newViewAt {
		n.newViewAt = ns.Now + progressEvery
		ns.Out.Send(n.id, wire.Encode(&pbftpb.Frame{Kind: &pbftpb.Frame_NewView{NewView: ns.consensus.NewView}}))
	}
}

// answerLate has a neighbor told where the log stands, once its late request is executed. The
// primary may have kept the block from it, and it can then fetch that from here.
func (ns *neighbors) answerLate(source member.ID) {
	if n := ns.find(source); n != nil {
		n.wantsAnswer = true
		ns.Wake()
	}
}

// tend reports to the neighbors that stand elsewhere, and serves their requests.
func (ns *neighbors) tend() {
	here := ns.place()
	for _, n := range ns.list {
		news := n.told != here && !n.down
		if news && n.report.Last > progressEvery {
			n.report = timer.Retry{}
		}
		if (!n.known || n.at != here) && ns.Reached(n.report.At) {
			if news {
				n.report = timer.Retry{}
			}
			n.report.Schedule(ns.Now, reportAfter)
			ns.Alarm.Set(n.report.At)
			ns.tellPlace(n, true)
		}
		if (n.wantsAnswer || n.wants > 0 || n.traces > 0) && ns.Reached(n.freeAt) {
			ns.serve(n)
		}
	}
}

func (ns *neighbors) tellPlace(n *neighbor, wantsAnswer bool) {
	n.told, n.wantsAnswer = ns.place(), false
	pb := &pbftpb.Progress{Epoch: n.told.epoch, View: n.told.view, Height: n.told.height, WantsAnswer: wantsAnswer, Digest: ns.Head.Digest[:]}
	ns.SendFrame(n.id, &pbftpb.Frame{Kind: &pbftpb.Frame_Progress{Progress: pb}})
}

func (ns *neighbors) serve(n *neighbor) {
	n.freeAt = ns.Now + serveCost
	if n.wantsAnswer {
		ns.tellPlace(n, false)
	}
	if n.traces > 0 {
		ns.serveAncestry(n)
	}
	if n.wants > 0 {
		frame, read := ns.archive.history(n.wants, n.bare)
		answer := wire.Encode(frame)
		ns.Out.Early.Send(n.id, answer)
		ns.Out.Count("pbft_history_bytes_sent", len(answer))
		n.wants = 0
		n.freeAt += time.Duration(max(len(answer), read)) * time.Second / serveBytesPerSecond
		n.freeAt += time.Duration(len(frame.GetHistory().GetBlocks())) * serveBlockCost
		if frame.GetCheckpoint() != nil {
			n.freeAt += serveCheckpointCost
		}
	}
}

// serveAncestry sends n the headers that it has asked for, as far as the blocks are retained.
func (ns *neighbors) serveAncestry(n *neighbor) {
	ancestry, size := &pbftpb.Ancestry{}, 0
	for seq := n.traces; seq > 0 && seq <= ns.Head.Seq && len(ancestry.Headers) < maxHistoryBlocks; seq-- {
		b, _ := ns.archive.stored(seq)
		if size += len(b.GetHeader()); b == nil || size > maxHistoryBytes {
			break
		}
		ancestry.Headers = append(ancestry.Headers, b.Header)
	}
	ns.SendFrame(n.id, &pbftpb.Frame{Kind: &pbftpb.Frame_Ancestry{Ancestry: ancestry}})
	n.traces = 0
	n.freeAt += time.Duration(size)*time.Second/serveBytesPerSecond + time.Duration(len(ancestry.Headers))*serveBlockCost
}

// weakQuorum is how many neighbors it takes to include an honest one.
func (ns *neighbors) weakQuorum() int {
	return ns.Directory.WeakQuorum(ns.Env.Cluster.Faults, ns.overlay)
}

// saying lists the neighbors that say a thing.
func (ns *neighbors) saying(says func(*neighbor) bool) (ids []member.ID) {
	for _, n := range ns.list {
		if says(n) {
			ids = append(ids, n.id)
		}
	}
	return ids
}

// agreed reports whether enough neighbors say a thing for one of them to be honest.
func (ns *neighbors) agreed(says func(*neighbor) bool) bool {
	return len(ns.saying(says)) >= ns.weakQuorum()
}

// unopposed is a weaker test than agreed, for when too few members are able to speak, as when
// several join at once: every member is live, and each neighbor that could say the thing has.
func (ns *neighbors) unopposed(says, could func(*neighbor) bool) bool {
	neighbors := ns.list
	return ns.Directory.AllLive() && !ns.Directory.Partial && len(neighbors) >= ns.weakQuorum() && slices.ContainsFunc(neighbors, says) &&
		!slices.ContainsFunc(neighbors, func(n *neighbor) bool { return !says(n) && (!n.known || could(n)) })
}
