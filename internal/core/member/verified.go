package member

import "sync"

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
