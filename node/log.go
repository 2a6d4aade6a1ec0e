package node

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"io"
	"iter"

	"github.com/peerd/peerd/internal/daemon"
)

// Log yields the delivery log in order. It reads from disk at the caller's pace,
// so a slow reader holds up nobody. An error ends it.
func (n *Node) Log(ctx context.Context, q LogQuery) iter.Seq2[Message, error] {
	return n.daemon.Log.Read(ctx, q)
}

// Cursor is that of the last entry in the log, or 0.
func (n *Node) Cursor() uint64 { return n.daemon.Log.Cursor() }

// Payload is a delivered message's bytes, on disk. Its field Size is their number.
type Payload daemon.Payload

// Payload finds a delivered message, of any size, by its ID.
func (n *Node) Payload(id string) (*Payload, error) {
	p, err := n.daemon.Log.Payload(id)
	return (*Payload)(p), err
}

// Copy writes the payload to w, verifying a large one as it goes. If that is
// damaged, Copy fails before the first bad byte, and the member fetches it again.
func (p *Payload) Copy(w io.Writer) error { return (*daemon.Payload)(p).Copy(w) }

// SHA256 hashes a message's payload, in hexadecimal. It reads a large one from disk.
func (n *Node) SHA256(m Message) (string, error) {
	if m.Data != nil {
		sum := sha256.Sum256(m.Data)
		return hex.EncodeToString(sum[:]), nil
	}
	p, err := n.Payload(m.ID)
	if err != nil {
		return "", err
	}
	hash := sha256.New()
	if err := p.Copy(hash); err != nil {
		return "", err
	}
	return hex.EncodeToString(hash.Sum(nil)), nil
}
