package p2p

import (
	"bufio"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/multiformats/go-multistream"
	"go.uber.org/zap"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/memberpb"
)

const (
	admissionProtocol = protocol.ID("/peerd/admission/1")
	// admissionTimeout is how long a connection may stay open without a credential.
	admissionTimeout = 8 * time.Second
	maxHelloBytes    = 512
)

var (
	errRefused    = errors.New("it refused this member's credential: it belongs to another cluster, or is not peerd")
	errRevoked    = errors.New("this member has been revoked: join again with a new token and an empty home")
	errNotAMember = errors.New("it has no valid credential for this cluster")
)

// connection is a libp2p connection and how far its admission has got.
type connection struct {
	network.Conn
	peer    member.ID
	greeted atomic.Bool
	// settled is closed once the connection is admitted (link is set) or not (err is).
	settled chan struct{}
	link    *link
	err     error
	// reading marks the machines for which the peer has a stream open.
	reading [step.Protos]atomic.Bool
}

// connected returns the state of c, beginning its admission if it is new.
func (h *Host) connected(c network.Conn) *connection {
	h.mu.Lock()
	defer h.mu.Unlock()
	if conn := h.conns[c]; conn != nil {
		return conn
	}
	conn := &connection{Conn: c, settled: make(chan struct{})}
	conn.peer, _ = memberID(c.RemotePeer())
	if h.closed || c.IsClosed() {
		conn.settle(nil, errRefused)
		return conn
	}
	h.conns[c] = conn
	h.spawn(func() { h.awaitAdmission(conn) })
	return conn
}

// settle records the outcome of admission, the first time. The caller holds h.mu.
func (c *connection) settle(l *link, err error) bool {
	select {
	case <-c.settled:
		return false
	default:
		c.link, c.err = l, err
		close(c.settled)
		return true
	}
}

func (h *Host) awaitAdmission(c *connection) {
	deadline := time.AfterFunc(admissionTimeout, func() { h.refuse(c, errors.New("it did not answer in time")) })
	defer deadline.Stop()
	if c.Stat().Direction == network.DirOutbound {
		if err := h.greet(c); err != nil {
			h.refuse(c, err)
		}
	}
	select {
	case <-c.settled:
	case <-h.ctx.Done():
	}
}

// greet is the dialler's half of admission.
func (h *Host) greet(c *connection) error {
	s, err := c.NewStream(h.ctx)
	if err != nil {
		return err
	}
	defer func() { _ = s.Close() }()
	lazy := multistream.NewMSSelect(s, admissionProtocol)
	if _, err := lazy.Write(appendFrame(nil, h.hello())); err != nil {
		return errRefused
	}
	answer, err := readHello(bufio.NewReaderSize(lazy, maxHelloBytes))
	switch {
	case err != nil:
		return errRefused
	case answer.Revoked:
		h.turnedAway.Store(true)
		if key, ok := member.IDFrom(answer.RevokedKey); ok && len(answer.Revocation) == member.SignatureSize {
			h.receiver.Event(step.Revocation{Key: key, Signature: [member.SignatureSize]byte(answer.Revocation)})
		}
		return errRevoked
	}
	if _, err := h.check(c.peer, answer); err != nil {
		return errNotAMember
	}
	h.admit(c, answer.Run)
	return nil
}

// welcome is the listener's half. It says nothing to a stranger.
func (h *Host) welcome(c *connection, s network.Stream) error {
	muxer := multistream.NewMultistreamMuxer[protocol.ID]()
	muxer.AddHandler(admissionProtocol, nil)
	if _, _, err := muxer.Negotiate(s); err != nil {
		return errNotAMember
	}
	hello, err := readHello(bufio.NewReaderSize(s, maxHelloBytes))
	if err != nil {
		return errNotAMember
	}
	if refusal, err := h.check(c.peer, hello); refusal != nil {
		_, _ = s.Write(appendFrame(nil, wire.Encode(refusal)))
		_, _ = s.Read(make([]byte, 1)) // until it hangs up, or the admission timeout
		return errors.New("it is revoked")
	} else if err != nil {
		return err
	}
	if _, err := s.Write(appendFrame(nil, h.hello())); err != nil {
		return err
	}
	h.admit(c, hello.Run)
	return nil
}

// TurnedAway reports whether a member has refused this one as revoked, and none is
// connected.
func (h *Host) TurnedAway() bool { return h.turnedAway.Load() && h.Connections() == 0 }

func (h *Host) hello() []byte {
	return wire.Encode(&memberpb.Hello{Credential: h.config.Identity.Credential, Run: h.run})
}

func readHello(r *bufio.Reader) (*memberpb.Hello, error) {
	data, err := readFrame(r, maxHelloBytes)
	if err != nil {
		return nil, err
	}
	hello := &memberpb.Hello{}
	if !wire.Decode(data, hello) {
		return nil, errNotAMember
	}
	return hello, nil
}

// check verifies a peer's credential. For a revoked peer it also returns the refusal to send,
// which carries the authority's signature. Without that proof, members that were revoked
// together could stay connected to each other, and never believe that they are revoked.
func (h *Host) check(id member.ID, hello *memberpb.Hello) (refusal *memberpb.Hello, err error) {
	invitation, ok := h.config.Identity.Cluster.Admits(id, hello.Credential)
	if !ok || id.IsZero() || id == h.config.Identity.ID() {
		return nil, errNotAMember
	}
	for _, key := range []member.ID{invitation, id} {
		if view := h.view.Load(); view != nil && view.Revoked[key] {
			return &memberpb.Hello{Revoked: true, RevokedKey: key[:], Revocation: view.Revocations[key]}, errRevoked
		}
	}
	return nil, nil
}

func (h *Host) refuse(c *connection, reason error) {
	h.mu.Lock()
	first := c.settle(nil, reason)
	h.mu.Unlock()
	if !first {
		return
	}
	if c.Stat().Direction == network.DirInbound {
		h.config.Count("connections_refused", 1)
		h.log.Info("refused a connection", zap.Stringer("from", c.RemoteMultiaddr()), zap.Error(reason))
	}
	_ = c.Close()
}

// guardStream handles every incoming stream first. On a connection that the peer opened,
// the first stream carries its credential. All other streams wait until it has been admitted.
func (h *Host) guardStream(s network.Stream) {
	c := h.connected(s.Conn())
	if c.Stat().Direction == network.DirInbound && !c.greeted.Swap(true) {
		if err := h.welcome(c, s); err != nil {
			h.refuse(c, err)
		}
		_ = s.Close()
		return
	}
	if err := h.await(c); err != nil {
		_ = s.Reset()
		return
	}
	_ = s.SetReadDeadline(time.Now().Add(admissionTimeout))
	id, handle, err := h.host.Mux().Negotiate(s)
	_ = s.SetReadDeadline(time.Time{})
	if err != nil || handle(id, s) != nil {
		_ = s.Reset()
	}
}

func (h *Host) await(c *connection) error {
	select {
	case <-c.settled:
		if c.err != nil {
			return fmt.Errorf("%s: %w", c.RemoteMultiaddr(), c.err)
		}
		return nil
	case <-h.ctx.Done():
		return h.ctx.Err()
	}
}
