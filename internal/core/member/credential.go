package member

import (
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/memberpb"
)

const (
	kindMember     = "member"
	kindInvitation = "invitation"
	kindInvited    = "invited"

	maxCredentialBytes = 256
)

// Identity is a member's key together with the proof that it belongs.
type Identity struct {
	Cluster    *Cluster
	Key        Key
	Credential []byte
	// Anchor came with the member's token.
	Anchor Anchor
}

// Certify admits key to the cluster on the authority's word.
func Certify(c *Cluster, authority, key Key) *Identity {
	id := key.ID()
	credential := &memberpb.Credential{AuthoritySignature: authority.Sign(c, kindMember, id[:])}
	return &Identity{Cluster: c, Key: key, Credential: wire.Encode(credential)}
}

// ID is the member's public key.
func (i *Identity) ID() ID { return i.Key.ID() }

// Sign signs message as a statement of the given kind.
func (i *Identity) Sign(kind string, message []byte) []byte {
	signature := i.Key.Sign(i.Cluster, kind, message)
	i.Cluster.verified.add(signedDigest{i.ID(), i.Cluster.statement(kind, message), [SignatureSize]byte(signature)})
	return signature
}

// InvitationOf returns the invitation that a credential names, without checking it.
func InvitationOf(credential []byte) ID {
	var cred memberpb.Credential
	wire.Decode(credential, &cred)
	invitation, _ := IDFrom(cred.Invitation)
	return invitation
}

// Admits reports whether credential proves that id belongs to the cluster, and
// through which reusable invitation (zero for none). Revocation is the
// directory's business: the caller checks both keys against it.
func (c *Cluster) Admits(id ID, credential []byte) (invitation ID, ok bool) {
	var cred memberpb.Credential
	if len(credential) > maxCredentialBytes || !wire.Decode(credential, &cred) {
		return ID{}, false
	}
	if len(cred.Invitation) == 0 {
		return ID{}, c.Verify(c.Authority, kindMember, id[:], cred.AuthoritySignature)
	}
	invitation, ok = IDFrom(cred.Invitation)
	return invitation, ok &&
		c.Verify(c.Authority, kindInvitation, invitation[:], cred.AuthoritySignature) &&
		c.Verify(invitation, kindInvited, id[:], cred.InvitationSignature)
}
