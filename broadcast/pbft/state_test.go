package pbft

import (
	"bytes"
	"errors"
	"slices"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/peerd/peerd/broadcast/votes"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
	"github.com/peerd/peerd/internal/lab/sim"
)

func requestOf(source int, label byte, since, seq uint64) *request {
	id := member.ID{1, byte(source >> 8), byte(source)}
	return &request{ticket: ticket{id, streamOf(id, []byte{label}, since), since, seq}, count: 1}
}

func execute(t *testing.T, s *state, r *request) {
	t.Helper()
	if turn := s.turn(r.ticket); turn != due {
		t.Fatalf("request %d since %d has turn %d at height %d", r.seq, r.since, turn, s.height)
	}
	s.take(r)
	s.height++
}

func TestANewStreamClosesTheOld(t *testing.T) {
	s := &state{}
	execute(t, s, requestOf(0, 'a', 0, 1))
	execute(t, s, requestOf(0, 'a', 0, 2))
	execute(t, s, requestOf(0, 'b', 2, 1))
	for name, c := range map[string]struct {
		*request
		want turn
	}{
		"a replay":                     {requestOf(0, 'b', 2, 1), spent},
		"the next":                     {requestOf(0, 'b', 2, 2), due},
		"the one after":                {requestOf(0, 'b', 2, 3), early},
		"the old stream's opening":     {requestOf(0, 'a', 0, 1), spent},
		"the old stream's next":        {requestOf(0, 'a', 0, 3), spent},
		"a wiped source's first try":   {requestOf(0, 'c', 0, 1), spent},
		"its second, once caught up":   {requestOf(0, 'c', 3, 1), due},
		"an opening from the future":   {requestOf(0, 'c', 4, 1), early},
		"another source's opening":     {requestOf(1, 'a', 0, 1), due},
		"another source's number zero": {requestOf(1, 'a', 0, 0), spent},
	} {
		if got := s.turn(c.ticket); got != c.want {
			t.Errorf("%s has turn %d, want %d", name, got, c.want)
		}
	}
}

func TestAForgottenSourceCannotBeReplayed(t *testing.T) {
	s := &state{}
	for source := range maxSources + 5 {
		execute(t, s, requestOf(source, 'a', s.height, 1))
	}
	if len(s.cursors) != maxSources {
		t.Fatalf("%d sources are remembered", len(s.cursors))
	}
	for source := range maxSources + 5 {
		if s.turn(requestOf(source, 'a', uint64(source), 1).ticket) != spent {
			t.Fatalf("source %d can be replayed", source)
		}
	}
	execute(t, s, requestOf(0, 'b', s.height, 1))
	if parsed := parseState(s.encode(), s.height); !bytes.Equal(parsed.digest(), s.digest()) {
		t.Error("the state changed on its way through a checkpoint")
	}
}

func TestTheLargestMessagesFit(t *testing.T) {
	most := ^uint64(0)
	proof := &certificate{
		votes.Generation{Epoch: most, View: most, Seq: most},
		&pbftpb.Signatures{
			Signers: make([]byte, member.MaxReplicas), Signatures: make([]byte, member.MaxReplicas*member.SignatureSize),
		},
	}
	b := &pbftpb.Block{Header: make([]byte, maxHeaderBytes), Certificate: proof.encode()}
	for range maxBlockRequests {
		b.Bodies = append(b.Bodies, make([]byte, maxBlockBytes/maxBlockRequests))
	}
	s := &state{cursors: slices.Repeat([]cursor{{seq: most, opened: most, used: most}}, maxSources)}
	checkpoint := &pbftpb.Checkpoint{Header: b.Header, Certificate: b.Certificate, State: s.encode()}
	if size := max(proto.Size(b), proto.Size(checkpoint)) + 64; size > min(step.MaxRoutedBytes, maxHistoryBytes) {
		t.Errorf("a message of %d bytes cannot be sent", size)
	}
}

func TestAChangeCannotExceedMaxReplicas(t *testing.T) {
	w := sim.New(sim.Config{Replicas: member.MaxReplicas})
	m := New(step.Env{Identity: member.Certify(w.Cluster, w.Authority, sim.Key(0))}, Config{})
	change := AddReplica(w.Cluster, w.Authority, 0, sim.Key(member.MaxReplicas).ID())
	if err := m.checkChange(change.signed); !errors.Is(err, ErrTooManyReplicas) {
		t.Errorf("got %v", err)
	}
}
