package consensus

import (
	"crypto/sha256"
	"encoding/binary"
	"time"

	"github.com/peerd/peerd/broadcast/pbft/internal/chain"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
)

// A body of apartBytes or more is logged under a key of its own, which the delivery
// log takes over. That halves what a busy replica writes ahead.
const apartBytes = 4 << 10

// silence is how a replica avoids contradicting itself after a restart.
//
// Pre-prepares and prepares are not logged, which takes two disk waits off every commit. The
// disk says only that the replica has spoken in this view, and how many blocks it has executed.
// The replica speaks of no block more than chain.Window past that height.
//
// Say the disk has height 100 and "spoke in view 3", and the replica restarts. It may have
// prepared any of blocks 101 to 108, and does not know which. A lying primary could now propose
// a different block 101, and a second prepare for that number would break rule 1. So in view 3
// the replica sends no pre-prepare or prepare until it has executed block 108, on the others'
// votes. It still votes to commit, since its lock is on disk. While a proposal waits, it also
// asks for view 4, in which it has not spoken yet. If the others commit without it, it is alone
// in that and nothing changes. If it is the primary, it asks at the next request, and they follow.
type silence struct {
	// spoke says that the replica may have sent a pre-prepare or a prepare in View.
	spoke bool
	// Durable is what the disk is known to say.
	Durable Durable
	// silentUntil is the height at which the replica may speak in View again.
	silentUntil uint64
}

// Durable comes back in a step.Synced once the disk says that the replica spoke in a view, and
// has executed so many blocks.
type Durable struct {
	spoke               bool
	epoch, view, height uint64
	// At is when the note was told.
	At time.Duration
}

// Silent reports whether the replica may not propose or prepare, because it has restarted.
func (a *Agreement) Silent() bool { return a.Head.Seq < a.silentUntil }

// speak returns the way by which a pre-prepare or a prepare for seq may leave: at once if
// the disk already covers it, and otherwise after the disk has caught up.
func (a *Agreement) speak(seq uint64) *step.Effects {
	if !a.spoke {
		a.spoke = true
		a.logViewState()
		a.ConfirmDurable()
	}
	if d := a.Durable; d.spoke && d.epoch == a.Epoch() && d.view == a.View && seq <= d.height+chain.Window {
		return &a.Out.Early
	}
	return &a.Out.Effects
}

// ConfirmDurable asks to hear when the present height is on disk.
func (a *Agreement) ConfirmDurable() {
	if a.spoke {
		a.Out.Tell(step.PBFT, step.Synced[Durable]{Value: Durable{true, a.Epoch(), a.View, a.Head.Seq, a.Now}})
	}
}

// ViewState is what the disk and the mark say of the replica's view.
func (a *Agreement) ViewState() *pbftpb.ViewState {
	return &pbftpb.ViewState{View: a.View, NewView: a.NewView, ViewChange: a.leaving, Spoke: a.spoke}
}

func (a *Agreement) logViewState() {
	a.Out.Put([]byte{chain.KeyViewState}, wire.Encode(a.ViewState()))
	a.MarkStale = true
}

// logLock stores the lock, and the chain that leads to it.
func (a *Agreement) logLock(run []*chain.Block) {
	for _, b := range run {
		if !b.Logged {
			a.logBlock(b)
		}
	}
	a.Out.Put([]byte{chain.KeyLock}, wire.Encode(a.Lock.Encode()))
	a.MarkStale = true
}

func blockKey(b *chain.Block) []byte {
	return append(chain.NumberedKey(chain.KeyBlock, b.Seq), b.Digest[:]...)
}

func bodyKey(seq uint64, d chain.Digest, index int) []byte {
	return binary.BigEndian.AppendUint16(append(chain.NumberedKey(chain.KeyBody, seq), d[:]...), uint16(index))
}

func (a *Agreement) logBlock(b *chain.Block) {
	b.Logged, b.Apart = true, map[int][]byte{}
	pb := b.Encode()
	for i, body := range pb.Bodies {
		if len(body) >= apartBytes {
			b.Apart[i], pb.Bodies[i] = bodyKey(b.Seq, b.Digest, i), nil
			a.Out.Put(b.Apart[i], body)
		}
	}
	a.Out.Put(blockKey(b), wire.Encode(pb))
}

// unlog removes what is left of b in the write-ahead log.
func (a *Agreement) unlog(b *chain.Block) {
	if !b.Logged {
		return
	}
	a.Out.Delete(blockKey(b))
	for i := range b.Requests {
		if key := b.Apart[i]; key != nil {
			a.Out.Delete(key)
		}
	}
}

// EndEpoch removes the epoch's records, once the head holds the change that ends it.
func (a *Agreement) EndEpoch() {
	for _, b := range a.blocks {
		a.unlog(b)
	}
	a.Out.Delete([]byte{chain.KeyLock})
	a.Out.Delete([]byte{chain.KeyViewState})
}

// RecoverLock reads the lock and its blocks from the disk, at the start.
func (a *Agreement) RecoverLock() {
	var lock pbftpb.Certificate
	a.Load([]byte{chain.KeyLock}, &lock)
	a.Lock = chain.ParseCertificate(&lock)
	if a.Head.Change == nil && a.HeadProof.Rank().Above(a.Lock.Rank()) {
		a.Lock = a.HeadProof
	}
	a.Scan(chain.KeyBlock, 0, func(key, value []byte) bool {
		var pb pbftpb.Block
		chain.MustBeIntact(key, wire.Decode(value, &pb))
		apart, d := map[int][]byte{}, sha256.Sum256(pb.Header)
		for i := range pb.Bodies {
			at := bodyKey(chain.NumberOf(key), d, i)
			if body, ok := a.Env.Store.Get(at); ok {
				apart[i], pb.Bodies[i] = at, body
			}
		}
		b := chain.ParseBlock(&pb)
		chain.MustBeIntact(key, b != nil)
		b = a.hold(b)
		b.Logged, b.Apart = true, apart
		return true
	})
}

// Resume takes up the replica's view and lock in this epoch: as its data has them, or as its
// mark has promised, whichever is further on. Either may be nil.
func (a *Agreement) Resume(state *pbftpb.ViewState, promised *pbftpb.Mark) {
	if progressOf(promised.GetViewState()).Above(progressOf(state)) {
		state = promised.ViewState
	}
	if lock := chain.ParseCertificate(promised.GetLock()); lock.Rank().Above(a.Lock.Rank()) {
		a.Lock = lock
	}
	a.View, a.NewView, a.leaving, a.spoke = state.GetView(), state.GetNewView(), state.GetViewChange(), state.GetSpoke()
	a.base = chain.ParseCertificate(a.NewView.GetBase())
	if a.spoke {
		a.silentUntil = max(a.Head.Seq, promised.GetHeight()) + chain.Window
	}
	if a.leaving != nil {
		a.countViewChange(a.Self, a.leaving)
	}
}

// progressOf orders view states: by view, and within one as waiting, entered and spoken in.
func progressOf(s *pbftpb.ViewState) chain.Rank {
	switch {
	case s.GetViewChange() != nil:
		return chain.Rank{View: s.GetView(), Seq: 0}
	case !s.GetSpoke():
		return chain.Rank{View: s.GetView(), Seq: 1}
	}
	return chain.Rank{View: s.GetView(), Seq: 2}
}

// LacksLock reports whether the replica has lost blocks that it voted to commit.
func (a *Agreement) LacksLock() bool {
	return a.IsReplica() && a.Lock.Rank().Seq > a.Head.Seq && a.chainTo(a.Lock) == nil
}

// GiveUpLock falls back from a lock whose blocks are lost to the head. That breaks the
// replica's promise, so only an operator may ask for it.
func (a *Agreement) GiveUpLock() {
	if a.Lock = nil; a.Head.Change == nil {
		a.Lock = a.HeadProof
	}
	a.logLock(nil)
	if !a.Active() {
		a.leave(a.View, a.leaving.Suspicions) // its view change named the lost lock
	}
}
