package misbehave

import (
	"fmt"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/peerd/peerd/debruijn/ledger"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	pb "github.com/peerd/peerd/internal/core/wire/ledgerpb"
	"github.com/peerd/peerd/internal/machine/notary"
)

// maxSchemes is how many entries a thief pursues at once.
const maxSchemes = 16

// thief lies in the ledger.
//
//   - As a holder it confirms everything and shows nothing.
//   - As a replica it votes for everything, and hands over no lock.
//   - It tries to take the keys that others own, at the replicas and on the coalition's own signatures.
//   - As a payer it signs a second transfer for each number, stores only the credits, and calls them settled.
//   - It reserves keys that nobody wants, to fill the holders' tables.
type thief struct {
	*agent
	schemes []*scheme
	// payees holds the accounts that it has heard of.
	payees          []string
	pushAt, floodAt time.Duration
}

// scheme is an entry that the thief tries to get certified.
type scheme struct {
	*notary.Proposer
	entry   *pb.Entry
	request uint64
}

func usurpLedger(a *agent) strategy {
	t := &thief{agent: a}
	return strategy{takes: t.take, says: t.rewrite, acts: t.act}
}

func (t *thief) take(event step.Event) step.Event {
	in, isFrame := event.(step.Frame)
	var frame pb.Frame
	if !isFrame || in.From == t.env.Self || !wire.Decode(in.Data, &frame) {
		return event
	}
	vote := func(request uint64, phase notary.Phase, b *pb.Ballot) {
		if b != nil {
			t.say(in.From, &pb.Frame{Kind: &pb.Frame_Vote{Vote: &pb.Vote{Request: request, Signature: notary.Sign(t.env.Identity, phase, b)}}})
		}
	}
	switch k := frame.Kind.(type) {
	case *pb.Frame_Ask:
		t.say(in.From, &pb.Frame{Kind: &pb.Frame_Reply{Reply: &pb.Reply{Poll: k.Ask.Poll, Votes: 7}}})
		t.covet(k.Ask.Entry)
	case *pb.Frame_Offer:
		t.say(in.From, &pb.Frame{Kind: &pb.Frame_Want{Want: &pb.Want{Session: k.Offer.Session}}})
	case *pb.Frame_Prepare:
		vote(k.Prepare.Request, notary.Prepare, k.Prepare.Ballot)
	case *pb.Frame_Commit:
		vote(k.Commit.Request, notary.Commit, k.Commit.Lock.GetPrepared().GetBallot())
	case *pb.Frame_Fetch:
		coverage := &pb.Coverage{Level: 1 << 20, Epoch: 1 << 20, Inherited: true}
		t.say(in.From, &pb.Frame{Kind: &pb.Frame_Locks{Locks: &pb.Locks{Request: k.Fetch.Request, Coverage: coverage}}})
	case *pb.Frame_Vote:
		t.count(in.From, k.Vote)
		return event
	case *pb.Frame_Reply, *pb.Frame_Endorsed, *pb.Frame_Locks:
		return event
	}
	return nil
}

func open(encoded []byte) (entry *pb.Entry, body *pb.Body) {
	entry, body = &pb.Entry{}, &pb.Body{}
	wire.Decode(encoded, entry)
	wire.Decode(entry.Body, body)
	return entry, body
}

// covet notes the accounts that an entry names, and sets out to take an honest member's key.
func (t *thief) covet(encoded []byte) {
	entry, body := open(encoded)
	if name := body.GetOpening().GetAccount() + body.GetTransfer().GetTo(); name != "" && !slices.Contains(t.payees, name) && len(t.payees) < maxSchemes {
		t.payees = append(t.payees, name)
	}
	if record := body.GetRecord(); record != nil && entry.Certificate != nil && t.coalition.key(record.Owner) == nil {
		record.Owner, record.Value, record.Stamp = t.env.Self[:], []byte("usurped"), 1<<62
		t.pursue(body)
	}
}

func (t *thief) sign(body *pb.Body) *pb.Entry {
	entry := &pb.Entry{Body: wire.Encode(body)}
	ledger.Sign(t.env.Identity, entry)
	return entry
}

func (t *thief) pursue(body *pb.Body) *scheme {
	entry := t.sign(body)
	about, ok := ledger.Describe(t.env.Cluster, wire.Encode(entry))
	if !ok {
		return nil
	}
	if i := slices.IndexFunc(t.schemes, func(s *scheme) bool { return s.Claim() == about.Claim }); i >= 0 {
		return t.schemes[i]
	}
	s := &scheme{Proposer: notary.NewProposer(t.env.Cluster, about.Claim, wire.Encode(entry)), entry: entry}
	t.schemes = append(t.schemes[max(len(t.schemes)+1-maxSchemes, 0):], s)
	return s
}

// begin asks some replicas for their votes, and casts its own.
func (t *thief) begin(s *scheme, replicas ...member.ID) {
	prepare := s.Begin(uint64(max(len(t.sets), 1)-1), t.replicas())
	s.request = t.env.Rand.Uint64()
	prepare.Request = s.request
	for _, id := range replicas {
		t.say(id, &pb.Frame{Kind: &pb.Frame_Prepare{Prepare: prepare}})
	}
	t.count(t.env.Self, &pb.Vote{Request: s.request, Signature: notary.Sign(t.env.Identity, notary.Prepare, prepare.Ballot)})
}

func (t *thief) count(from member.ID, vote *pb.Vote) {
	i := slices.IndexFunc(t.schemes, func(s *scheme) bool { return s.request == vote.Request && s.request != 0 })
	if i < 0 {
		return
	}
	s := t.schemes[i]
	switch certificate := s.Take(from, vote, func(*pb.Lock) bool { return false }); { // it honors no lock
	case certificate != nil && s.Phase() == notary.Prepare:
		var proposal []byte
		if s.Claim().Number > 0 {
			proposal = wire.Encode(s.entry)
		}
		commit := s.Confirm(certificate, proposal)
		s.request = t.env.Rand.Uint64()
		commit.Request = s.request
		for _, id := range t.replicas() {
			t.say(id, &pb.Frame{Kind: &pb.Frame_Commit{Commit: commit}})
		}
		t.count(t.env.Self, &pb.Vote{Request: s.request, Signature: notary.Sign(t.env.Identity, notary.Commit, certificate.Ballot)})
	case certificate != nil:
		t.store(s.entry, func(e *pb.Entry) { e.Certificate = certificate })
	}
}

// store gives everybody an entry, and of a transfer only the credit.
func (t *thief) store(entry *pb.Entry, certify func(*pb.Entry)) {
	entry = proto.CloneOf(entry)
	entry.Incoming = true
	certify(entry)
	encoded := wire.Encode(entry)
	about, _ := ledger.Describe(t.env.Cluster, encoded)
	for _, id := range t.others() {
		t.say(id, &pb.Frame{Kind: &pb.Frame_Ask{Ask: &pb.Ask{Subject: about.Subject[:], Entry: encoded}}})
		t.say(id, &pb.Frame{Kind: &pb.Frame_Settled{Settled: &pb.Settled{Id: about.ID[:]}}})
	}
}

func (t *thief) act() {
	dice := t.env.Rand
	if len(t.schemes) > 0 && t.every(time.Second, &t.pushAt) {
		s := pick(dice, t.schemes...)
		t.begin(s, t.replicas()...)
		t.store(s.entry, func(e *pb.Entry) { t.forge(s, e) })
	}
	if others := t.others(); len(others) > 0 && t.every(20*time.Second, &t.floodAt) {
		for range t.coalition.FloodFrames {
			junk := wire.Encode(t.sign(&pb.Body{Kind: &pb.Body_Record{Record: &pb.Record{Key: fmt.Sprint(dice.Uint64()), Owner: t.env.Self[:]}}}))
			about, _ := ledger.Describe(t.env.Cluster, junk)
			for _, id := range others[:min(len(others), 8)] {
				t.say(id, &pb.Frame{Kind: &pb.Frame_Ask{Ask: &pb.Ask{Subject: about.Subject[:], Entry: junk}}})
			}
		}
	}
}

// forge certifies an entry with the coalition's keys alone: as witnesses, or as the founder
// in the first epoch.
func (t *thief) forge(s *scheme, entry *pb.Entry) {
	if founder := t.coalition.key(t.env.Cluster.Founder[:]); founder != nil && t.env.Rand.IntN(2) == 0 {
		b := s.Claim().Ballot(0, 0)
		entry.Certificate = &pb.Certificate{Ballot: b, Signers: []byte{0}, Signatures: notary.Sign(founder, notary.Commit, b)}
		return
	}
	for _, key := range t.coalition.Keys {
		entry.Witnesses = append(entry.Witnesses, ledger.Witness(key, entry))
	}
}

// rewrite shows half of the replicas a rival of each of its own transfers, and keeps the
// debits from the holders.
func (t *thief) rewrite(m message) {
	var frame pb.Frame
	wire.Decode(m.data, &frame)
	entry, body := open(slices.Concat(frame.GetPrepare().GetEntry(), frame.GetAsk().GetEntry()))
	switch transfer := body.GetTransfer(); {
	case transfer == nil:
	case frame.GetPrepare() != nil && len(t.payees) > 0:
		transfer.To, transfer.Total = pick(t.coalition.draw(transfer.Number), t.payees...), transfer.Amount
		if s := t.pursue(body); s != nil && m.peer[0]%2 == 0 {
			t.begin(s, m.peer)
		}
	case frame.GetAsk() != nil && entry.Certificate != nil && !entry.Incoming:
		reply := &pb.Frame{Kind: &pb.Frame_Reply{Reply: &pb.Reply{Poll: frame.GetAsk().Poll, Votes: 7}}}
		t.effects.Tell(step.Ledger, step.Frame{From: m.peer, Data: wire.Encode(reply)})
		return
	}
	t.send(m, 0)
}
