package ledger

import (
	"slices"
	"time"

	"github.com/peerd/peerd/debruijn"
	"github.com/peerd/peerd/internal/member"
	"github.com/peerd/peerd/internal/step"
	pb "github.com/peerd/peerd/internal/wire/ledgerpb"
)

const pollTime = 3 * time.Second

// poll is one question to all of a subject's holders.
type poll struct {
	ask     *pb.Ask
	subject subject
	// groups holds those found so far, by point.
	groups    [copies]*debruijn.Group
	searching int
	holders   []step.Contact
	votes     map[member.ID]uint32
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
func (m *Machine) poll(about subject, e *entry, done func(p *poll, ok bool)) {
	p := &poll{
		ask: &pb.Ask{Poll: m.env.Rand.Uint64(), Subject: about[:]}, subject: about, searching: copies, done: done,
		votes: map[member.ID]uint32{}, book: book{}, reporters: map[entryID][]member.ID{}, verified: map[string]*entry{},
	}
	if e != nil {
		p.ask.Entry = e.encoded
	}
	id := p.ask.Poll
	m.polls[id] = p
	for i := range copies {
		m.locate(about.point(i), func(g *debruijn.Group) { m.askGroup(p, i, g) })
	}
	m.after(pollTime, func() {
		if p := m.polls[id]; p != nil {
			m.closePoll(p, false)
		}
	})
}

// askGroup goes on after the poll has closed, so that the last group gets a
// write too.
func (m *Machine) askGroup(p *poll, point int, g *debruijn.Group) {
	p.searching--
	if p.groups[point] = g; g != nil {
		for _, c := range g.Members {
			if !p.asked(c.ID) {
				p.holders = append(p.holders, c)
				m.send(c, &pb.Frame{Kind: &pb.Frame_Ask{Ask: p.ask}})
			}
		}
	}
	m.count(p)
}

func (p *poll) asked(id member.ID) bool {
	return slices.ContainsFunc(p.holders, func(c step.Contact) bool { return c.ID == id })
}

func (m *Machine) onReply(from member.ID, reply *pb.Reply) {
	p := m.polls[reply.Poll]
	if p == nil || !p.asked(from) || len(reply.Entries) > maxSlots {
		return
	}
	if _, voted := p.votes[from]; voted {
		return
	}
	if p.votes[from] = reply.Votes; reply.Full {
		p.full = append(p.full, from)
	}
	for _, encoded := range reply.Entries {
		e := p.verified[string(encoded)]
		if e == nil {
			e = verifyEntry(m.env.Cluster, encoded)
		}
		if e == nil || e.subject != p.subject || e.slot == slotRecord && !e.certified() {
			p.votes[from] = 0 // no honest holder stores that
			break
		}
		p.verified[string(encoded)] = e
		p.book.merge(e)
		p.reporters[e.id] = append(p.reporters[e.id], from)
	}
	m.count(p)
}

// quorum reports whether enough holders in most of the groups agree.
func (p *poll) quorum(agrees func(id member.ID, point int) bool) bool {
	groups := 0
	for point, g := range p.groups {
		if g == nil {
			continue
		}
		members := 0
		for _, c := range g.Members {
			if agrees(c.ID, point) {
				members++
			}
		}
		if members >= member.Quorum(len(g.Members)) {
			groups++
		}
	}
	return groups > copies/2
}

func (m *Machine) count(p *poll) {
	yes := func(id member.ID, point int) bool { return p.votes[id]>>point&1 == 1 }
	yesOrSilent := func(id member.ID, point int) bool {
		_, voted := p.votes[id]
		return !voted || yes(id, point)
	}
	if ok := p.quorum(yes); ok || p.searching == 0 && !p.quorum(yesOrSilent) {
		m.closePoll(p, ok)
	}
}

func (m *Machine) closePoll(p *poll, ok bool) {
	if m.polls[p.ask.Poll] == p {
		delete(m.polls, p.ask.Poll)
		p.done(p, ok)
	}
}

// hasRoom reports whether a quorum could take a new record from this member.
func (p *poll) hasRoom() bool {
	return p.quorum(func(id member.ID, _ int) bool { return !slices.Contains(p.full, id) })
}

// widelyHeld reports whether a quorum sent e.
func (p *poll) widelyHeld(e *entry) bool {
	return p.quorum(func(id member.ID, _ int) bool { return slices.Contains(p.reporters[e.id], id) })
}
