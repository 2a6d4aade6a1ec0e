package p2p

import (
	"context"
	"errors"
	"io"
	"net"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	libp2ptls "github.com/libp2p/go-libp2p/p2p/security/tls"
)

func TestAClockFarBehindStillConnects(t *testing.T) {
	transport := func(options ...libp2ptls.IdentityOption) *tlsTransport {
		key, _, keyErr := crypto.GenerateEd25519Key(nil)
		made, err := newTLSTransport(key, options...)
		if err = errors.Join(keyErr, err); err != nil {
			t.Fatal(err)
		}
		return made
	}
	for listener, connects := range map[*tlsTransport]bool{transport(timeless()): true, transport(): false} {
		dialler := transport(timeless())
		// The certificates were made today, and in here the year is 2000.
		synctest.Test(t, func(t *testing.T) {
			ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
			defer cancel()
			near, far := net.Pipe()
			defer func() { _ = near.Close() }()
			go func() {
				if conn, err := listener.SecureInbound(ctx, far, ""); err == nil {
					_, _ = io.Copy(io.Discard, conn)
				}
			}()
			if _, err := dialler.SecureOutbound(ctx, near, listener.local); (err == nil) != connects {
				t.Errorf("error %v, want to connect: %t", err, connects)
			}
		})
	}
}
