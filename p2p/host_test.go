package p2p

import (
	"bufio"
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/multiformats/go-multistream"
	"go.uber.org/goleak"
	"go.uber.org/zap"

	"github.com/peerd/peerd/internal/core/flow"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const wait = 30 * time.Second

type testCluster struct {
	*member.Cluster
	authority member.Key
}

func newCluster(t testing.TB) testCluster {
	authority := member.NewKey()
	c, err := member.Found(member.Genesis{Authority: authority.ID(), Founder: member.ID{1}, Overlay: member.Expander, Replicas: []member.ID{{1}}})
	if err != nil {
		t.Fatal(err)
	}
	return testCluster{c, authority}
}

// testHost is a host that records what it receives.
type testHost struct {
	*Host
	id     member.ID
	frames [step.Protos]chan step.Frame
	events chan step.Event
	counts sync.Map
}

func (h *testHost) Frame(proto step.Proto, frame step.Frame) {
	select {
	case h.frames[proto] <- frame:
	case <-h.ctx.Done():
	}
}

func (h *testHost) Event(event step.Event) {
	select {
	case h.events <- event:
	default:
	}
}

func (c testCluster) host(t *testing.T, listen string, join ...string) *testHost {
	t.Helper()
	h := &testHost{events: make(chan step.Event, 1024)}
	for i := range h.frames {
		h.frames[i] = make(chan step.Frame)
	}
	identity := member.Certify(c.Cluster, c.authority, member.NewKey())
	var err error
	h.Host, err = Listen(Config{
		Identity: identity, Listen: []string{listen}, Join: join, Logger: zap.NewNop(),
		Count: func(name string, _ uint64) { h.counts.Store(name, true) },
	})
	if err == nil {
		err = h.Start(h, func([]byte) bool { return true })
	}
	if err != nil {
		t.Fatal(err)
	}
	h.id = identity.ID()
	t.Cleanup(h.Close)
	return h
}

const (
	overTCP  = "/ip4/127.0.0.1/tcp/0"
	overQUIC = "/ip4/127.0.0.1/udp/0/quic-v1"
)

func next[T any](t *testing.T, from chan T) T {
	t.Helper()
	select {
	case value := <-from:
		return value
	case <-time.After(wait):
		t.Fatal("nothing came")
		panic("unreachable")
	}
}

func await(t *testing.T, h *testHost, want step.Event) {
	t.Helper()
	for next(t, h.events) != want {
		continue
	}
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for began := time.Now(); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Since(began) > wait {
			t.Fatal("never:", what)
		}
	}
}

func TestAnAddressAloneIsEnoughAndFramesKeepTheirOrder(t *testing.T) {
	for _, listen := range []string{overTCP, overQUIC} {
		c := newCluster(t)
		a := c.host(t, listen)
		b := c.host(t, listen, a.Addrs()...)
		await(t, b, step.Found{Peer: a.id})
		await(t, a, step.LinkUp{Peer: b.id, Local: true})
		sizes := []int{0, 1, 70_000, step.MaxFrameBytes, 2}
		for _, size := range sizes {
			a.Send(step.Transfer, step.Send{To: b.id, Data: bytes.Repeat([]byte{byte(size)}, size)})
		}
		// Nobody takes those frames yet, and another machine's still get through.
		a.Send(step.Overlay, step.Send{To: b.id, Data: []byte("beat")})
		next(t, b.frames[step.Overlay])
		for _, size := range sizes {
			if frame := next(t, b.frames[step.Transfer]); frame.From != a.id || !bytes.Equal(frame.Data, bytes.Repeat([]byte{byte(size)}, size)) {
				t.Fatalf("%s: got %d bytes, want %d", listen, len(frame.Data), size)
			}
		}
		b.Close()
		await(t, a, step.LinkDown{Peer: b.id})
	}
}

func TestTwoMembersMayDialEachOtherAtOnce(t *testing.T) {
	c := newCluster(t)
	for range 10 {
		a, b := c.host(t, overTCP), c.host(t, overTCP)
		a.Meet(b.id, b.Addrs())
		b.Meet(a.id, a.Addrs())
		a.Send(step.Overlay, step.Send{To: b.id, Data: []byte("a")})
		b.Send(step.Overlay, step.Send{To: a.id, Data: []byte("b")})
		if got := string(next(t, b.frames[step.Overlay]).Data) + string(next(t, a.frames[step.Overlay]).Data); got != "ab" {
			t.Fatalf("got %q", got)
		}
	}
}

func TestGossipCrossesANeighbor(t *testing.T) {
	c := newCluster(t)
	middle := c.host(t, overTCP)
	a, b := c.host(t, overTCP, middle.Addrs()...), c.host(t, overTCP, middle.Addrs()...)
	a.SetNeighbors([]member.ID{middle.id})
	b.SetNeighbors([]member.ID{middle.id})
	middle.SetNeighbors([]member.ID{a.id, b.id})
	count := uint64(0)
	eventually(t, "gossip arrives", func() bool { // it is best effort until the mesh forms
		count++
		a.Send(step.Directory, step.Send{Data: binary.AppendUvarint(nil, count)})
		select {
		case frame := <-b.frames[step.Directory]:
			return frame.From == middle.id
		case <-middle.frames[step.Directory]:
		case <-time.After(50 * time.Millisecond):
		}
		return false
	})
}

func TestAnotherClusterIsRefusedWithAReason(t *testing.T) {
	a := newCluster(t).host(t, overTCP)
	b := newCluster(t).host(t, overTCP, a.Addrs()...)
	eventually(t, "the join fails", func() bool { return b.Joins()[0].Err != nil })
	if err := b.Joins()[0].Err; !strings.Contains(err.Error(), "another cluster") || len(a.events) > 0 {
		t.Errorf("error %v, and %d events at the other end", err, len(a.events))
	}
}

func TestAStrangerIsToldNothingAndCannotSend(t *testing.T) {
	for _, listen := range []string{overTCP, overQUIC} {
		a := newCluster(t).host(t, listen)
		// A host that is not started has a bare swarm, which skips admission.
		stranger, err := Listen(Config{Identity: newCluster(t).host(t, listen).config.Identity, Logger: zap.NewNop()})
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(stranger.Close)
		stranger.swarm.Peerstore().AddAddrs(PeerID(a.id), a.swarm.ListenAddresses(), peerstore.PermanentAddrTTL)
		for _, protocol := range []string{"/ipfs/id/1.0.0", "/meshsub/1.1.0", string(protocolID(step.Overlay)), string(admissionProtocol)} {
			if heard := speak(t, stranger, a.id, protocol); len(heard) > 0 {
				t.Errorf("%s: on %s the stranger read %q", listen, protocol, heard)
			}
		}
		select {
		case frame := <-a.frames[step.Overlay]:
			t.Errorf("the stranger's frame arrived: %v", frame)
		case event := <-a.events:
			t.Errorf("the machines heard of the stranger: %v", event)
		default:
		}
	}
}

// speak opens a stream on a new connection, sends a frame, and returns what comes back.
func speak(t *testing.T, from *Host, to member.ID, protocol string) []byte {
	ctx, cancel := context.WithTimeout(t.Context(), wait)
	defer cancel()
	_ = from.swarm.ClosePeer(PeerID(to))
	s, err := from.swarm.NewStream(ctx, PeerID(to))
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = s.Reset() }()
	if multistream.SelectProtoOrFail(protocol, s) != nil {
		return nil
	}
	_, _ = s.Write(appendFrame(nil, from.hello()))
	heard, _ := io.ReadAll(s)
	return heard
}

func TestARevokedMemberIsCutOffAndToldSo(t *testing.T) {
	c := newCluster(t)
	a := c.host(t, overTCP)
	b := c.host(t, overTCP, a.Addrs()...)
	await(t, a, step.LinkUp{Peer: b.id, Local: true})
	a.SetView(&step.View{Revoked: map[member.ID]bool{b.id: true}})
	await(t, b, step.LinkDown{Peer: a.id})
	eventually(t, "it learns why", b.TurnedAway)
	proof := step.Revocation{Key: b.id, Signature: [member.SignatureSize]byte{1}}
	a.SetView(&step.View{Revoked: map[member.ID]bool{b.id: true}, Revocations: map[member.ID][]byte{b.id: proof.Signature[:]}})
	await(t, b, proof)
}

func TestAPeerThatStopsReadingCostsABoundedQueue(t *testing.T) {
	c := newCluster(t)
	a := c.host(t, overTCP)
	b := c.host(t, overTCP, a.Addrs()...)
	await(t, a, step.LinkUp{Peer: b.id, Local: true})
	flooder, modest, chunk := member.ID{1}, member.ID{2}, make([]byte, 64<<10)
	for range 1000 {
		a.Send(step.Broadcast, step.Send{To: b.id, Origin: flooder, Data: chunk})
	}
	a.Send(step.Broadcast, step.Send{To: b.id, Origin: modest, Data: []byte("mine")})
	_, dropped := a.counts.Load("frames_dropped")
	if queued := a.openLink(b.id).queues[step.Broadcast].bytes.Load(); queued > flow.MaxRelayedBytes+1<<10 || !dropped {
		t.Errorf("%d bytes queued; drops counted: %t", queued, dropped)
	}
	for string(next(t, b.frames[step.Broadcast]).Data) != "mine" {
		continue
	}
}

func TestAnOversizeFrameEndsTheLink(t *testing.T) {
	c := newCluster(t)
	a := c.host(t, overTCP)
	b := c.host(t, overTCP, a.Addrs()...)
	await(t, b, step.LinkUp{Peer: a.id, Local: true})
	stream, _, err := b.openLink(a.id).openStream(t.Context(), protocolsOf(step.Broadcast))
	if err != nil {
		t.Fatal(err)
	}
	_, _ = stream.Write(binary.AppendUvarint(nil, step.MaxFrameBytes+1))
	await(t, a, step.LinkDown{Peer: b.id})
}

func FuzzReadFrame(f *testing.F) {
	f.Add(appendFrame(nil, []byte{10, 1, 2}))
	f.Add(binary.AppendUvarint(nil, 1<<63))
	f.Fuzz(func(t *testing.T, stream []byte) {
		data, err := readFrame(bufio.NewReader(bytes.NewReader(stream)), maxHelloBytes)
		if _, oversize := errors.AsType[oversizeError](err); len(data) > maxHelloBytes || oversize && data != nil {
			t.Errorf("%d bytes were allocated", len(data))
		}
		if hello, err := readHello(bufio.NewReader(bytes.NewReader(stream))); err == nil && len(hello.Credential) > len(data) {
			t.Error("a credential larger than its frame")
		}
	})
}
