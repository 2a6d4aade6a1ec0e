package evidence_test

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/peerd/peerd/broadcast/evidence"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/slot"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/broadcastpb"
	"github.com/peerd/peerd/internal/core/wire/directorypb"
	"github.com/peerd/peerd/internal/core/wire/ledgerpb"
	"github.com/peerd/peerd/internal/lab/sim"
	"github.com/peerd/peerd/node"
	"github.com/peerd/peerd/p2p"
)

var (
	// home is the cluster of every simulated world with the default settings.
	home         = sim.New(sim.Config{})
	liar, honest = identity(0), identity(1)
)

func identity(index int) *member.Identity {
	return member.Certify(home.Cluster, home.Authority, sim.Key(index))
}

// statement is what signer says, in author's name, about a numbered place in one run.
type statement struct {
	author, signer *member.Identity
	run, number    uint64
	says           string
}

func (s statement) batch() *broadcastpb.Batch {
	signed := slot.Sign(s.author, slot.Header{Guarantee: step.Signed, Nonce: s.run, Seq: s.number}, []byte(s.says))
	signed.SignAs(s.signer)
	return signed.Batch([]byte(s.says))
}

func (s statement) transfer() []byte {
	entry := func(key member.Key, body *ledgerpb.Body) []byte {
		encoded := wire.Encode(body)
		return wire.Encode(&ledgerpb.Entry{Body: encoded, Signature: key.Sign(home.Cluster, "ledger entry", encoded)})
	}
	owner := s.author.ID()
	opening := entry(home.Authority, &ledgerpb.Body{Kind: &ledgerpb.Body_Opening{Opening: &ledgerpb.Opening{Account: "purse", Owner: owner[:], Credit: 99}}})
	return entry(s.signer.Key, &ledgerpb.Body{Kind: &ledgerpb.Body_Transfer{Transfer: &ledgerpb.Transfer{
		Opening: opening, To: s.says, Number: s.number, Amount: 1, Total: 1, Spent: s.number, Run: s.run,
	}}})
}

func (s statement) record() []byte {
	id := s.author.ID()
	record := wire.Encode(&directorypb.Record{Id: id[:], Credential: s.author.Credential, Version: s.number, Run: s.run, Name: s.says})
	return wire.Encode(&directorypb.SignedRecord{Record: record, Signature: s.signer.Sign("record", record)})
}

var kinds = []string{evidence.Equivocation, evidence.DoubleSpend, evidence.TwoRecords}

func pair(kind string, a, b statement) *broadcastpb.Equivocation {
	switch kind {
	case evidence.DoubleSpend:
		return &broadcastpb.Equivocation{Transfers: [][]byte{a.transfer(), b.transfer()}}
	case evidence.TwoRecords:
		return &broadcastpb.Equivocation{Records: [][]byte{a.record(), b.record()}}
	}
	return &broadcastpb.Equivocation{First: a.batch(), Second: b.batch()}
}

// lie is a proof against a member.
func lie(kind string, by *member.Identity) *broadcastpb.Equivocation {
	return pair(kind, statement{by, by, 1, 7, "left"}, statement{by, by, 1, 7, "right"})
}

// placeOf is the place of the liar's lie.
func placeOf(kind string) string {
	header := slot.Header{Source: liar.ID(), Guarantee: step.Signed, Nonce: 1}
	return map[string]string{evidence.Equivocation: header.Stream().MessageID(7, 0), evidence.DoubleSpend: "purse#7", evidence.TwoRecords: "7"}[kind]
}

// The honest member has said truth. The others come as near to contradicting it as can be.
var (
	truth      = statement{honest, honest, 1, 7, "left"}
	nearMisses = []struct {
		name string
		statement
	}{
		{"itself", truth},
		{"the next number", statement{honest, honest, 1, 8, "right"}},
		{"the same number after a restart", statement{honest, honest, 2, 7, "right"}},
		{"a forgery", statement{honest, liar, 1, 7, "right"}},
		{"another member's word", statement{liar, liar, 1, 7, "right"}},
	}
)

func TestEachKindOfLieIsProved(t *testing.T) {
	for _, kind := range kinds {
		found, err := evidence.Judge(home.Cluster, lie(kind, liar))
		if err != nil || found.Accused != liar.ID() || found.Kind != kind || found.Place != placeOf(kind) {
			t.Errorf("%s: %+v, %v", kind, found, err)
		}
		if _, err := evidence.Judge(sim.New(sim.Config{Faults: 2}).Cluster, lie(kind, liar)); err == nil {
			t.Errorf("%s holds in another cluster", kind)
		}
	}
}

func TestAnHonestMemberCannotBeFramed(t *testing.T) {
	for _, kind := range kinds {
		for _, miss := range nearMisses {
			for _, proof := range []*broadcastpb.Equivocation{pair(kind, truth, miss.statement), pair(kind, miss.statement, truth)} {
				if _, err := evidence.Judge(home.Cluster, proof); err == nil {
					t.Errorf("%s is proved by %s", kind, miss.name)
				}
			}
		}
	}
}

func TestAProofIsAPairAndIsCutDownToIt(t *testing.T) {
	for _, kind := range kinds {
		padded := lie(kind, liar)
		padded.First = statement{liar, liar, 1, 7, string(make([]byte, 10_000))}.batch()
		if found, err := evidence.Judge(home.Cluster, padded); err != nil || proto.Size(found.Proof) > 1000 {
			t.Errorf("%s: a proof of %d bytes, %v", kind, proto.Size(found.Proof), err)
		}
	}
	odd := lie(evidence.Equivocation, liar)
	odd.Records = [][]byte{truth.record()}
	for _, proof := range []*broadcastpb.Equivocation{{}, odd} {
		if _, err := evidence.Judge(home.Cluster, proof); err == nil {
			t.Errorf("%v holds", proof)
		}
	}
}

// FuzzEvidence starts from a true proof of each kind, and from the near misses. The fuzzer
// has no key, so whatever still holds must show one of the liar's lies, in the liar's cluster.
func FuzzEvidence(f *testing.F) {
	for _, kind := range kinds {
		f.Add(home.Cluster.Encoded, wire.Encode(lie(kind, liar)))
		for _, miss := range nearMisses {
			f.Add(home.Cluster.Encoded, wire.Encode(pair(kind, truth, miss.statement)))
		}
	}
	f.Fuzz(func(t *testing.T, genesis, encoded []byte) {
		shown := kindShown(t, genesis, encoded)
		// A user checks a proof together with what it is said to show.
		for _, kind := range kinds {
			for _, accused := range []*member.Identity{liar, honest} {
				e := node.Evidence{
					AccusedID: p2p.PeerID(accused.ID()).String(), Kind: kind, ID: placeOf(kind),
					Cluster: fmt.Sprintf("%x", sha256.Sum256(genesis)), Genesis: genesis, Proof: encoded,
				}
				if kind == evidence.Equivocation {
					e.Guarantee = node.Signed
				}
				if err := e.Verify(); (err == nil) != (kind == shown && accused == liar) {
					t.Errorf("it shows %q, and as %s by %v it gives: %v", shown, kind, accused.ID(), err)
				}
			}
		}
	})
}

// kindShown judges a proof, and returns the kind of the liar's lie that it shows, or "" if it does not hold.
func kindShown(t *testing.T, genesis, encoded []byte) string {
	var proof broadcastpb.Equivocation
	cluster, err := member.ParseCluster(genesis)
	if err != nil || !wire.Decode(encoded, &proof) {
		return ""
	}
	found, err := evidence.Judge(cluster, &proof)
	if err != nil {
		return ""
	}
	if found.Accused != liar.ID() || found.Place != placeOf(found.Kind) || !bytes.Equal(genesis, home.Cluster.Encoded) {
		t.Fatalf("it shows a lie that nobody told: %+v", found)
	}
	if again, err := evidence.Judge(cluster, found.Proof); err != nil || again.Kind != found.Kind || again.Place != found.Place {
		t.Fatalf("cut down, it shows %+v (%v)", again, err)
	}
	return found.Kind
}
