package pbft

import (
	"bytes"
	"crypto/sha256"
	"maps"
	"slices"
	"time"

	"github.com/peerd/peerd/broadcast/pbft/internal/chain"
	"github.com/peerd/peerd/broadcast/pbft/internal/consensus"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
)

const (
	// pulledPerBlock is how many bodies are pulled for one block at a time, beyond those offered.
	// pulledPerHistory is that for all the committed blocks.
	pulledPerBlock   = 16
	pulledPerHistory = 48
	// wholeFor is how long blocks are fetched with their bodies, once a body could not be pulled.
	wholeFor = 10 * time.Second
)

// parking holds the blocks that came without some of their bodies, until those are pulled.
type parking struct {
	*chain.Context
	consensus *consensus.Agreement
	bodies    *bodies
	// replay takes committed blocks that are whole.
	replay func([]*pbftpb.Block)

	// proposed holds pre-prepares, one for each number.
	proposed []*parkedBlock
	// committed holds fetched blocks that lead from the head to a certificate.
	committed []*parkedBlock
	// wholeUntil is until when fetches ask for the bodies too.
	wholeUntil time.Duration
}

type parkedBlock struct {
	*chain.Block // without its requests
	pb           *pbftpb.Block
	// missing holds the requests whose bodies pb lacks, by their index.
	missing map[int]*chain.Request
	// size is that of the others.
	size int
	// from proposed it in view, at since.
	from  member.ID
	view  uint64
	since time.Duration
}

// lacksBodies reports whether some of a block's bodies may have been left out.
func lacksBodies(pb *pbftpb.Block) bool {
	return slices.ContainsFunc(pb.GetBodies(), func(body []byte) bool { return len(body) == 0 })
}

// parseBare returns nil unless pb is well formed, as far as that shows without its bodies. It keeps
// only what the header vouches for.
func parseBare(pb *pbftpb.Block) *parkedBlock {
	b, requests := chain.ParseHeader(pb.GetHeader())
	if b == nil || len(requests) != len(pb.Bodies) {
		return nil
	}
	parked := &parkedBlock{Block: b, pb: &pbftpb.Block{Header: pb.Header, Bodies: pb.Bodies}, missing: map[int]*chain.Request{}}
	for i, signed := range requests {
		switch r, sum := chain.ParseBareRequest(signed), sha256.Sum256(pb.Bodies[i]); {
		case r == nil:
			return nil
		case bytes.Equal(sum[:], signed.BodyDigest):
			parked.size += len(pb.Bodies[i])
		case len(pb.Bodies[i]) == 0:
			parked.missing[i] = r
		default:
			return nil
		}
	}
	return parked
}

// fill puts in the bodies that are here, and has up to budget more pulled. It returns what is left of that.
func (p *parking) fill(b *parkedBlock, budget int) int {
	for _, i := range slices.Sorted(maps.Keys(b.missing)) {
		if budget == 0 || b.size > chain.MaxBlockBytes { // such a block cannot commit
			break
		}
		if b.pb.Bodies[i] = p.bodies.need(b.missing[i]); b.pb.Bodies[i] != nil {
			b.size += len(b.pb.Bodies[i])
			delete(b.missing, i)
		} else {
			budget--
		}
	}
	return budget
}

func (p *parking) onPrePrepare(from member.ID, pb *pbftpb.PrePrepare) {
	if !lacksBodies(pb.GetBlock()) {
		p.consensus.OnPrePrepare(from, pb)
		return
	}
	b := parseBare(pb.Block)
	if b == nil || !p.consensus.Expects(from, pb.View, b.Block) {
		return
	}
	i := slices.IndexFunc(p.proposed, func(other *parkedBlock) bool { return other.Seq == b.Seq && other.view == pb.View })
	if i < 0 {
		b.from, b.view, b.since = from, pb.View, p.Now
		p.proposed = append(p.proposed, b)
		p.release()
	} else if b = p.proposed[i]; p.IsReplica() && p.Now-b.since >= askWholeAfter {
		// The block does not commit without this replica, and the source may be withholding a body.
		for _, i := range slices.Sorted(maps.Keys(b.missing)) {
			p.bodies.ask(from, b.missing[i])
		}
	}
}

// parkHistory takes fetched blocks that lack bodies, as far as a certificate shows that they are
// committed, and reports whether it has taken any.
func (p *parking) parkHistory(blocks []*pbftpb.Block) bool {
	var run []*parkedBlock
	parent, certified := p.Head, 0
	for _, pb := range blocks {
		b := parseBare(pb)
		if b != nil && b.Seq <= parent.Seq {
			continue
		}
		if b == nil || b.Parent != parent.Digest || b.Epoch != p.Epoch() || len(run)-certified == chain.Window {
			break
		}
		if run, parent = append(run, b), b.Block; pb.Certificate == nil {
			continue
		}
		proof := chain.ParseCertificate(pb.Certificate)
		if !p.Commits(proof, b.Block) {
			break
		}
		b.pb.Certificate, certified = proof.Encode(), len(run)
	}
	if certified == 0 {
		return false
	}
	p.committed = run[:certified]
	p.release()
	return true
}

// behind reports whether execution is waiting for the body of a committed block.
func (p *parking) behind() bool { return len(p.committed) > 0 }

// release passes on the blocks that have become whole, and pulls what the others lack.
func (p *parking) release() {
	if len(p.proposed)+len(p.committed)+len(p.bodies.list) == 0 {
		return
	}
	for _, b := range p.bodies.list {
		b.needed = false
	}
	p.releaseCommitted()
	var whole []*parkedBlock
	p.proposed = slices.DeleteFunc(p.proposed, func(b *parkedBlock) bool {
		if !p.consensus.Expects(b.from, b.view, b.Block) {
			return true
		}
		if p.fill(b, pulledPerBlock); len(b.missing) == 0 {
			whole = append(whole, b)
		}
		return len(b.missing) == 0
	})
	for _, b := range whole {
		p.consensus.OnPrePrepare(b.from, &pbftpb.PrePrepare{View: b.view, Block: b.pb})
	}
	p.bodies.tidy()
}

func (p *parking) releaseCommitted() {
	p.committed = slices.DeleteFunc(p.committed, func(b *parkedBlock) bool { return b.Seq <= p.Head.Seq })
	var whole []*pbftpb.Block
	budget, certified := pulledPerHistory, 0
	for i, b := range p.committed {
		if budget = p.fill(b, budget); len(b.missing) == 0 && i == len(whole) {
			if whole = append(whole, b.pb); b.pb.Certificate != nil {
				certified = len(whole)
			}
		}
	}
	if certified == 0 {
		return
	}
	last := p.committed[certified-1].Seq
	p.committed = p.committed[certified:]
	// A large payload may be missing. The blocks after it are then fetched again.
	if p.replay(whole[:certified]); p.Head.Seq < last {
		p.committed = nil
	}
}

// onStarved gives up on pulling the next committed bodies. A fetch then shows whether the
// neighbors still retain them.
func (p *parking) onStarved(name step.Blob) {
	for _, b := range p.committed {
		for _, r := range b.missing {
			if r.BodyName().Blob() == name {
				p.committed, p.wholeUntil = nil, p.Now+wholeFor
				p.Wake()
			}
		}
		if len(b.missing) > 0 {
			return
		}
	}
}
