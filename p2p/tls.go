package p2p

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"math/big"
	"math/rand/v2"
	"net"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/core/sec"
	"github.com/libp2p/go-libp2p/p2p/muxer/yamux"
	libp2ptls "github.com/libp2p/go-libp2p/p2p/security/tls"
)

// timeless makes a certificate that is valid at any time. libp2p's own begins an
// hour before it is made, so a member whose clock is further behind refuses it.
// The dates add nothing: the certificate only carries the member's key.
func timeless() libp2ptls.IdentityOption {
	return libp2ptls.WithCertTemplate(&x509.Certificate{
		SerialNumber: big.NewInt(1 + rand.Int64N(1<<62)),
		NotBefore:    time.Date(1950, 1, 1, 0, 0, 0, 0, time.UTC),
		NotAfter:     time.Date(9999, 12, 31, 0, 0, 0, 0, time.UTC),
	})
}

// tlsTransport secures TCP connections as libp2p's TLS transport does. That one cannot be
// given a certificate template. All the verifying is still done by libp2p's Identity.
type tlsTransport struct {
	identity *libp2ptls.Identity
	local    peer.ID
}

func newTLSTransport(key crypto.PrivKey, options ...libp2ptls.IdentityOption) (*tlsTransport, error) {
	identity, identityErr := libp2ptls.NewIdentity(key, options...)
	local, err := peer.IDFromPrivateKey(key)
	return &tlsTransport{identity, local}, errors.Join(identityErr, err)
}

func (*tlsTransport) ID() protocol.ID { return libp2ptls.ID }

func (t *tlsTransport) SecureInbound(ctx context.Context, raw net.Conn, p peer.ID) (sec.SecureConn, error) {
	return t.secure(ctx, raw, p, tls.Server)
}

func (t *tlsTransport) SecureOutbound(ctx context.Context, raw net.Conn, p peer.ID) (sec.SecureConn, error) {
	return t.secure(ctx, raw, p, tls.Client)
}

func (t *tlsTransport) secure(ctx context.Context, raw net.Conn, p peer.ID, side func(net.Conn, *tls.Config) *tls.Conn) (sec.SecureConn, error) {
	config, verified := t.identity.ConfigForPeer(p)
	config.NextProtos = append([]string{yamux.ID}, config.NextProtos...)
	config.DynamicRecordSizingDisabled = true
	c := &tlsConn{records: &gatheringConn{Conn: quiet(raw)}, local: t.local}
	c.Conn = side(c.records, config)
	err := c.HandshakeContext(ctx)
	if err == nil {
		select {
		case c.key = <-verified:
		default:
		}
		if c.key == nil {
			err = errors.New("the peer showed no key")
		}
	}
	if err == nil {
		c.remote, err = peer.IDFromPublicKey(c.key)
	}
	if err != nil {
		_ = raw.Close()
		return nil, err
	}
	return c, nil
}

type tlsConn struct {
	*tls.Conn
	records       *gatheringConn
	local, remote peer.ID
	key           crypto.PubKey
}

func (c *tlsConn) LocalPeer() peer.ID             { return c.local }
func (c *tlsConn) RemotePeer() peer.ID            { return c.remote }
func (c *tlsConn) RemotePublicKey() crypto.PubKey { return c.key }

func (c *tlsConn) ConnState() (state network.ConnectionState) {
	if c.ConnectionState().NegotiatedProtocol == yamux.ID {
		state.StreamMultiplexer, state.UsedEarlyMuxerNegotiation = yamux.ID, true
	}
	return state
}

// maxRecordBytes is the most that TLS puts in one record.
const maxRecordBytes = 16 << 10

// Write hands the records of a long write to the kernel together, where TLS would
// make a system call, and a packet, of each. Only the muxer's one writer calls it.
func (c *tlsConn) Write(p []byte) (int, error) {
	if len(p) <= maxRecordBytes {
		return c.Conn.Write(p)
	}
	c.records.gather()
	n, err := c.Conn.Write(p)
	return n, cmp.Or(err, c.records.flush())
}

// gatheringConn holds back what is written between gather and flush. TLS also
// writes from its reading side, so that needs a lock.
type gatheringConn struct {
	net.Conn
	mu       sync.Mutex
	gathered *[]byte
}

func (g *gatheringConn) gather() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.gathered = writeBuffers.Get().(*[]byte)
	*g.gathered = (*g.gathered)[:0]
}

func (g *gatheringConn) Write(p []byte) (int, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.gathered == nil {
		return g.Conn.Write(p)
	}
	*g.gathered = append(*g.gathered, p...)
	return len(p), nil
}

func (g *gatheringConn) flush() error {
	g.mu.Lock()
	defer g.mu.Unlock()
	_, err := g.Conn.Write(*g.gathered)
	writeBuffers.Put(g.gathered)
	g.gathered = nil
	return err
}
