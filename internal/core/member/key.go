package member

import (
	"crypto/rand"
	"crypto/sha256"
	"sync"

	// It takes three fifths of the standard library's time, and refuses the keys
	// of small order, for which one signature fits every message.
	"github.com/oasisprotocol/curve25519-voi/primitives/ed25519"
	"github.com/oasisprotocol/curve25519-voi/primitives/ed25519/extra/cache"
)

// SignatureSize is the length of every signature.
const SignatureSize = ed25519.SignatureSize

// verifier keeps the latest signers' keys unpacked, at 1.5 KiB each. That saves a
// third of a check.
var verifier = cache.NewVerifier(cache.NewLRUCache(2 * MaxReplicas))

// Key is a private key: a member's, an invitation's or the authority's.
type Key struct {
	private ed25519.PrivateKey
}

// NewKey draws a key from the operating system's random source.
func NewKey() Key {
	var seed [32]byte
	_, _ = rand.Read(seed[:]) // documented never to fail
	return KeyFromSeed(seed)
}

// KeyFromSeed rebuilds the key whose Seed is seed.
func KeyFromSeed(seed [32]byte) Key { return Key{ed25519.NewKeyFromSeed(seed[:])} }

// Seed is the secret from which the key derives.
func (k Key) Seed() [32]byte { return [32]byte(k.private.Seed()) }

// ID is the public half of the key.
func (k Key) ID() ID { return ID(k.private[32:]) }

// Sign signs message as a statement of the given kind within cluster c.
func (k Key) Sign(c *Cluster, kind string, message []byte) []byte {
	digest := c.statement(kind, message)
	return ed25519.Sign(k.private, digest[:])
}

// statement is the digest that a signature covers.
func (c *Cluster) statement(kind string, message []byte) (digest [32]byte) {
	h := sha256.New()
	h.Write(c.ID[:])
	h.Write([]byte{byte(len(kind))})
	h.Write([]byte(kind))
	h.Write(message)
	h.Sum(digest[:0])
	return digest
}

// Verify reports whether signer made signature over message, as a statement of
// the given kind in this cluster. It says nothing about signer's membership.
// It is safe for concurrent use, and a repeated check is nearly free.
func (c *Cluster) Verify(signer ID, kind string, message, signature []byte) bool {
	if len(signature) != SignatureSize {
		return false
	}
	signed := signedDigest{signer, c.statement(kind, message), [SignatureSize]byte(signature)}
	if c.verified.has(signed) {
		return true
	}
	if !verifier.Verify(signer[:], signed.digest[:], signature) {
		return false
	}
	c.verified.add(signed)
	return true
}

// verifiedGeneration bounds the memory of valid signatures at twice this many.
const verifiedGeneration = 1024

type signedDigest struct {
	signer    ID
	digest    [32]byte
	signature [SignatureSize]byte
}

// verifiedSet remembers recent valid signatures. The same one reaches a member
// several times: over disjoint routes, by gossip, and inside certificates.
type verifiedSet struct {
	mu           sync.Mutex
	young, older map[signedDigest]struct{}
}

func (s *verifiedSet) has(c signedDigest) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	_, young := s.young[c]
	_, older := s.older[c]
	return young || older
}

func (s *verifiedSet) add(c signedDigest) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.young) >= verifiedGeneration {
		s.young, s.older = s.older, s.young
		clear(s.young)
	}
	if s.young == nil {
		s.young = map[signedDigest]struct{}{}
	}
	s.young[c] = struct{}{}
}
