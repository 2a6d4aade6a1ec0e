package directory

import (
	"log/slog"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire/directorypb"
)

// Revoke is the command to withdraw a key from the cluster, for good.
type Revoke struct{ revocation *directorypb.Revocation }

// NewRevoke signs the withdrawal of a member's or a reusable invitation's key.
func NewRevoke(c *member.Cluster, authority member.Key, key member.ID) Revoke {
	return Revoke{&directorypb.Revocation{Key: key[:], Signature: authority.Sign(c, kindRevocation, key[:])}}
}

func validRevocation(c *member.Cluster, r *directorypb.Revocation) bool {
	_, ok := member.IDFrom(r.Key)
	return ok && c.Verify(c.Authority, kindRevocation, r.Key, r.Signature)
}

// takeRevocation keeps a revocation. It returns false for a forged one.
func (m *Machine) takeRevocation(now time.Duration, r *directorypb.Revocation, out *step.Output) bool {
	key, _ := member.IDFrom(r.Key)
	if m.revocations[key] != nil {
		return true
	}
	if !validRevocation(m.env.Cluster, r) {
		return false
	}
	m.revocations[key] = r
	m.revocationsHash ^= short(key)
	out.Put(append([]byte{keyRevocation}, r.Key...), r.Signature)
	out.Log(slog.LevelInfo, "the authority revoked a key", "key", key)
	m.changed(now)
	return true
}

func (m *Machine) revoked(r *record) bool {
	return m.revocations[r.ID] != nil || m.revocations[r.Invitation] != nil
}
