package member

import (
	"bytes"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"strings"
	"unicode"

	"github.com/peerd/peerd/internal/core/errs"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/memberpb"
)

const (
	tokenPrefix   = "peerd1-"
	checksumBytes = 4

	// MaxTokenBytes bounds a token's text.
	MaxTokenBytes = 16 << 10
)

// Token lets a machine join without the authority being online. It is a secret.
//
// A token for one member holds that member's key, so using it twice yields one
// identity twice, not two members. A reusable token holds an invitation key,
// with which each holder certifies a key of its own.
type Token struct {
	Cluster  *Cluster
	Reusable bool
	// Join lists addresses of members to contact.
	Join []string
	// Anchor is the latest anchor that the inviting member knew.
	Anchor Anchor

	key       Key
	signature []byte
}

// Invite mints a token.
func Invite(c *Cluster, authority Key, reusable bool, join []string) *Token {
	t := &Token{Cluster: c, Reusable: reusable, Join: join, key: NewKey()}
	id := t.key.ID()
	t.signature = authority.Sign(c, t.kind(), id[:])
	return t
}

func (t *Token) kind() string {
	if t.Reusable {
		return kindInvitation
	}
	return kindMember
}

// Redeem returns the identity of a member that joins with the token.
func (t *Token) Redeem() *Identity {
	credential := &memberpb.Credential{AuthoritySignature: t.signature}
	key := t.key
	if t.Reusable {
		key = NewKey()
		id, invitation := key.ID(), t.key.ID()
		credential.Invitation = invitation[:]
		credential.InvitationSignature = t.key.Sign(t.Cluster, kindInvited, id[:])
	}
	return &Identity{t.Cluster, key, wire.Encode(credential), t.Anchor}
}

// Encode returns the token as one word that is safe in a shell and a URL.
func (t *Token) Encode() string {
	seed := t.key.Seed()
	raw := wire.Encode(&memberpb.Token{
		Genesis: t.Cluster.Encoded, Seed: seed[:], Reusable: t.Reusable,
		AuthoritySignature: t.signature, Join: t.Join, Anchor: t.Anchor.Wire(),
	})
	sum := sha256.Sum256(raw)
	return tokenPrefix + base64.RawURLEncoding.EncodeToString(append(raw, sum[:checksumBytes]...))
}

// ParseToken reads a token as people paste it: it may be quoted, wrapped over
// lines, or carry the invisible characters that mail and chat programs add.
func ParseToken(text string) (*Token, error) {
	if len(text) > MaxTokenBytes {
		return nil, fmt.Errorf("a token is at most %d bytes, and this is %d", MaxTokenBytes, len(text))
	}
	body, ok := strings.CutPrefix(strings.Map(dropDecoration, text), tokenPrefix)
	if !ok {
		return nil, errs.WithHint(fmt.Errorf("this is not a token: one starts with %q", tokenPrefix), "get one with `peerctl invite`")
	}
	errDamaged := errors.New("the token is cut short or altered: copy all of it again")
	raw, err := base64.RawURLEncoding.DecodeString(body)
	if err != nil || len(raw) < checksumBytes {
		return nil, errDamaged
	}
	raw, checksum := raw[:len(raw)-checksumBytes], raw[len(raw)-checksumBytes:]
	var pb memberpb.Token
	if sum := sha256.Sum256(raw); !bytes.HasPrefix(sum[:], checksum) || !wire.Decode(raw, &pb) || len(pb.Seed) != 32 {
		return nil, errDamaged
	}
	cluster, err := ParseCluster(pb.Genesis)
	if err != nil {
		return nil, err
	}
	t := &Token{cluster, pb.Reusable, pb.Join, AnchorFrom(pb.Anchor), KeyFromSeed([32]byte(pb.Seed)), pb.AuthoritySignature}
	if id := t.key.ID(); !cluster.Verify(cluster.Authority, t.kind(), id[:], t.signature) {
		return nil, errs.WithHint(errors.New("the token is not signed by its cluster's authority"), "get one with `peerctl invite`")
	}
	return t, nil
}

func dropDecoration(r rune) rune {
	if unicode.IsSpace(r) || unicode.In(r, unicode.Cf, unicode.Quotation_Mark) || r == '`' {
		return -1
	}
	return r
}
