package member

import "github.com/peerd/peerd/internal/core/wire/memberpb"

// Anchor names the block of the ordered log after which an epoch began.
//
// A cluster starts with one replica, whose key alone could sign a second history. A
// member that knows an anchor follows no history that does not lead to it. The zero
// Anchor is that of the first epoch, and rules nothing out.
type Anchor struct {
	Epoch, Height uint64
	Digest        [32]byte
}

// Wire is the anchor as it is stored and sent, which is nil for the zero Anchor.
func (a Anchor) Wire() *memberpb.Anchor {
	if a.Epoch == 0 {
		return nil
	}
	return &memberpb.Anchor{Epoch: a.Epoch, Height: a.Height, Digest: a.Digest[:]}
}

// AnchorFrom is the inverse of Wire. Anything malformed is the zero Anchor.
func AnchorFrom(pb *memberpb.Anchor) Anchor {
	if pb.GetEpoch() == 0 || len(pb.Digest) != len(Anchor{}.Digest) {
		return Anchor{}
	}
	return Anchor{pb.Epoch, pb.Height, [32]byte(pb.Digest)}
}
