package misbehave

import (
	"bytes"
	"math/rand/v2"
	"os"
	"path"
	"testing"

	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/slot"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/broadcastpb"
	"github.com/peerd/peerd/internal/lab/sim"
	_ "github.com/peerd/peerd/internal/machine/probe" // registers its schema
)

func testForger() (forger, *member.Identity) {
	w := sim.New(sim.Config{})
	self := member.Certify(w.Cluster, w.Authority, sim.Key(0))
	env := step.Env{Self: self.ID(), Identity: self, Rand: rand.New(rand.NewPCG(1, 1))}
	return newForger(&agent{coalition: Alone(self), env: env, proto: step.Broadcast}), self
}

func TestAForgedBatchIsSignedAgain(t *testing.T) {
	f, self := testForger()
	body := payload.Append(nil, payload.Message{Data: []byte("x")})
	original := slot.Sign(self, slot.Header{Guarantee: step.Signed, Seq: 1}, body)
	genuine, streams := 0, map[step.Stream]bool{}
	for seed := range uint64(300) {
		var frame broadcastpb.Frame
		wire.Decode(f.alter(message{data: wire.Encode(&broadcastpb.Frame{Batch: original.Batch(body)})}, seed).data, &frame)
		if c := slot.Read(frame.Batch); c != nil && c.Digest != original.Digest && c.Verify(self.Cluster) {
			genuine, streams[c.Stream] = genuine+1, true
		}
	}
	if genuine < 100 || len(streams) < 5 {
		t.Errorf("%d of 300 forgeries differ and verify, in %d streams", genuine, len(streams))
	}
}

// A protocol is covered by its schema alone, but for the signatures that it adds.
func TestEverySignedMessageIsSignedAgainOrNamed(t *testing.T) {
	source, err := os.ReadFile("resign.go")
	if err != nil {
		t.Fatal(err)
	}
	cannot := map[string]string{
		"pbftpb.Change": "the authority signs it", "pbftpb.ReportedLock": "another replica signs it",
		"pbftpb.PayloadAck": "it does not hold what it signs", "ledgerpb.Vote": "it does not hold what it signs",
		"directorypb.Revocation": "the authority signs it", "ledgerpb.Witness": "another member signs it",
	}
	seen := map[protoreflect.FullName]bool{}
	var walk func(protoreflect.MessageDescriptor)
	walk = func(m protoreflect.MessageDescriptor) {
		if seen[m.FullName()] {
			return
		}
		seen[m.FullName()] = true
		name := path.Base(path.Dir(m.ParentFile().Path())) + "." + string(m.Name())
		if m.Fields().ByName("signature") != nil && cannot[name] == "" && !bytes.Contains(source, []byte("*"+name)) {
			t.Errorf("resign does not know %s", name)
		}
		for i := range m.Fields().Len() {
			if field := m.Fields().Get(i); field.Message() != nil {
				walk(field.Message())
			} else if inner := encodedIn(field); field.Kind() == protoreflect.BytesKind && inner != nil {
				walk(inner.Descriptor())
			}
		}
	}
	for i := range 2 * (step.Protos - 1) {
		p, c := step.Proto(1+i/2), &member.Cluster{Genesis: member.Genesis{Overlay: []string{member.Expander, member.DeBruijn}[i%2]}}
		frames, arrivals := schemaOf(c, p, false), schemaOf(c, p, true)
		if frames == nil && arrivals == nil {
			t.Errorf("found neither peerd.%s.v1.Frame nor Routed: package misbehave must import their Go package, in resign.go", p)
		}
		for _, schema := range []protoreflect.MessageType{frames, arrivals} {
			if schema != nil {
				walk(schema.Descriptor())
			}
		}
	}
}
