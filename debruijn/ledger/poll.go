package ledger

import (
	"slices"
	"time"

	"github.com/peerd/peerd/debruijn"
	"github.com/peerd/peerd/internal/core/member"
	pb "github.com/peerd/peerd/internal/core/wire/ledgerpb"
)

const pollTime = 3 * time.Second

// holding is who holds a subject: the members of the groups at its points.
type holding struct {
	// groups has nil for one that is lost.
	groups  [copies]*debruijn.Group
	holders []member.ID
	faults  int
	// least is f+1, or the size of a cluster that is smaller.
	least int
}

func (b *base) findHolders(about subject, then func(*holding)) {
	h, searching := &holding{faults: b.env.Cluster.Faults, least: b.least}, copies
	for i := range copies {
		b.locate(about.point(i), func(g *debruijn.Group) {
			if h.groups[i] = g; g != nil {
				for _, c := range g.Members {
					if !slices.Contains(h.holders, c.ID) {
						h.holders = append(h.holders, c.ID)
					}
				}
			}
			if searching--; searching == 0 {
				then(h)
			}
		})
	}
}

// holds reports whether another subject has the same holders.
func (h *holding) holds(about subject) bool {
	for i, g := range h.groups {
		if g != nil && !g.Prefix.Covers(about.point(i)) {
			return false
		}
	}
	return true
}

// tolerated is how many of the holders may lie.
func (h *holding) tolerated() int { return min(h.faults, member.Tolerated(len(h.holders))) }

// quorum is the fewest holders such that any two quorums share an honest one. It is never below
// f+1, so it includes an honest member even when few holders are within reach.
func (h *holding) quorum() int { return max((len(h.holders)+h.tolerated()+2)/2, h.least) }

// poll is one question to all of a subject's holders.
type poll struct {
	*holding
	id      uint64
	subject subject
	// votes says of each holder that has answered whether it said yes.
	votes map[member.ID]bool
	yes   int
	// full lists the holders that have no room for this member's new records.
	full []member.ID
	// book merges the replies, and reporters says who sent each of its entries.
	book      book
	reporters map[entryID][]member.ID
	verified  map[string]*entry
	// done is called once, with whether a quorum voted yes.
	done func(p *poll, ok bool)
}

// poll reads a subject or, given an entry, proposes or stores it.
func (b *base) poll(about subject, e *entry, done func(p *poll, ok bool)) {
	b.findHolders(about, func(h *holding) {
		id := b.env.Rand.Uint64()
		p := &poll{
			holding: h, id: id, subject: about, done: done,
			votes: map[member.ID]bool{}, book: book{}, reporters: map[entryID][]member.ID{}, verified: map[string]*entry{},
		}
		ask := &pb.Ask{Poll: id, Subject: about[:]}
		if e != nil {
			ask.Entry = e.encoded
		}
		b.polls[id] = p
		b.sendAll(h.holders, &pb.Frame{Kind: &pb.Frame_Ask{Ask: ask}})
		b.after(pollTime, func() { b.closePoll(id, false) })
		b.count(p)
	})
}

func (b *base) onReply(from member.ID, reply *pb.Reply) {
	p := b.polls[reply.Poll]
	if p == nil || !slices.Contains(p.holders, from) || len(reply.Entries) > maxSlots {
		return
	}
	if _, voted := p.votes[from]; voted {
		return
	}
	if p.votes[from] = b.takeEntries(p, from, reply.Entries) && reply.Votes != 0; p.votes[from] {
		p.yes++
	}
	if reply.Full {
		p.full = append(p.full, from)
	}
	b.count(p)
}

// takeEntries reports false if one of them is something that no honest holder stores.
func (b *base) takeEntries(p *poll, from member.ID, entries [][]byte) bool {
	for _, encoded := range entries {
		e := p.verified[string(encoded)]
		if e == nil {
			e = b.verify(encoded)
		}
		if e == nil || e.subject != p.subject || !e.storable() {
			return false
		}
		p.verified[string(encoded)] = e
		if p.book.merge(e); !slices.Contains(p.reporters[e.id], from) {
			p.reporters[e.id] = append(p.reporters[e.id], from)
		}
	}
	return true
}

func (b *base) count(p *poll) {
	silent := len(p.holders) - len(p.votes)
	if ok := p.yes >= p.quorum(); ok || p.yes+silent < p.quorum() {
		b.closePoll(p.id, ok)
	}
}

func (b *base) closePoll(id uint64, ok bool) {
	if p := b.polls[id]; p != nil {
		delete(b.polls, id)
		p.done(p, ok)
	}
}

// hasRoom reports whether a quorum could take a new record from this member.
func (p *poll) hasRoom() bool {
	return len(p.full) <= p.tolerated() || len(p.holders)-len(p.full) >= p.quorum()
}

// widelyHeld reports whether a quorum sent e.
func (p *poll) widelyHeld(e *entry) bool { return len(p.reporters[e.id]) >= p.quorum() }

// replicate makes sure that an honest holder has each of the entries, by storing those that fewer
// than f+1 holders reported. A transfer builds on these entries. A lying payer could otherwise show
// its last payment to the replicas alone, and the account would never add up for anybody else.
func (b *base) replicate(p *poll, entries []*entry, then func(ok bool)) {
	i := slices.IndexFunc(entries, func(e *entry) bool { return e.certified() && len(p.reporters[e.id]) < p.least })
	if i < 0 {
		then(true)
		return
	}
	b.poll(p.subject, entries[i], func(_ *poll, ok bool) {
		if ok {
			b.replicate(p, entries[i+1:], then)
		} else {
			then(false)
		}
	})
}
