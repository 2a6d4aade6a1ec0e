package home

import (
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"

	"github.com/peerd/peerd/internal/core/errs"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/text"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/memberpb"
	"github.com/peerd/peerd/internal/core/wire/storepb"
)

// The key files. Each is one PEM block, whose type carries the format's version.
const (
	MemberFile    = "member.key"
	AuthorityFile = "authority.key"

	memberBlock    = "PEERD MEMBER V1"
	authorityBlock = "PEERD AUTHORITY V1"
	maxKeyFile     = 64 << 10
)

// Errors for a home that lacks a key file.
var (
	ErrNoMember = errs.WithHint(errors.New("this home belongs to no cluster yet"),
		"found one with `peerctl init`, or join one with `peerd --token TOKEN`")
	ErrNoAuthority = errs.WithHint(errors.New("this needs the cluster's "+AuthorityFile+", which is in the founder's home"),
		"run the command where `peerctl init` ran")
)

// Membership is what member.key holds.
type Membership struct {
	*member.Identity
	// Name is what the member was last called, and Join came with its token.
	Name string
	Join []string
}

// SaveMembership writes member.key.
func (h Home) SaveMembership(m *Membership) error {
	seed := m.Key.Seed()
	return h.Write(MemberFile, pem.EncodeToMemory(&pem.Block{Type: memberBlock, Bytes: wire.Encode(&storepb.Identity{
		Genesis: m.Cluster.Encoded, Seed: seed[:], Credential: m.Credential, Name: m.Name, Join: m.Join,
		Anchor: wire.Encode(m.Anchor.Wire()),
	})}))
}

// Membership reads member.key.
func (h Home) Membership() (*Membership, error) {
	raw, err := h.readBlock(MemberFile, memberBlock, ErrNoMember)
	if err != nil {
		return nil, err
	}
	var pb storepb.Identity
	var anchor memberpb.Anchor
	if !wire.Decode(raw, &pb) || len(pb.Seed) != 32 || !wire.Decode(pb.Anchor, &anchor) {
		return nil, h.damaged(MemberFile)
	}
	cluster, err := member.ParseCluster(pb.Genesis)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", h.path(MemberFile), err)
	}
	identity := &member.Identity{
		Cluster: cluster, Key: member.KeyFromSeed([32]byte(pb.Seed)), Credential: pb.Credential, Anchor: member.AnchorFrom(&anchor),
	}
	if _, ok := cluster.Admits(identity.ID(), pb.Credential); !ok {
		return nil, h.damaged(MemberFile)
	}
	return &Membership{identity, pb.Name, pb.Join}, nil
}

// SaveAuthority writes authority.key.
func (h Home) SaveAuthority(key member.Key) error {
	seed := key.Seed()
	return h.Write(AuthorityFile, pem.EncodeToMemory(&pem.Block{Type: authorityBlock, Bytes: seed[:]}))
}

// Authority reads authority.key, which must be that of the given cluster.
func (h Home) Authority(c *member.Cluster) (member.Key, error) {
	raw, err := h.readBlock(AuthorityFile, authorityBlock, ErrNoAuthority)
	if err != nil {
		return member.Key{}, err
	}
	if len(raw) != 32 || member.KeyFromSeed([32]byte(raw)).ID() != c.Authority {
		return member.Key{}, fmt.Errorf("%s is damaged, or is another cluster's: restore it from a backup", h.path(AuthorityFile))
	}
	return member.KeyFromSeed([32]byte(raw)), nil
}

func (h Home) readBlock(name, blockType string, missing error) ([]byte, error) {
	content, err := text.ReadFile(h.path(name), maxKeyFile)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%s: %w", h, missing)
	} else if err != nil {
		return nil, err
	}
	block, _ := pem.Decode([]byte(content))
	if block == nil || block.Type != blockType {
		return nil, h.damaged(name)
	}
	return block.Bytes, nil
}

func (h Home) damaged(name string) error {
	return fmt.Errorf("%s is damaged, or from a newer release: restore it from a backup, or join again with an empty home", h.path(name))
}
