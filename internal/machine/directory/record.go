package directory

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/directorypb"
)

// Limits on a record, and on the directory.
const (
	MaxMembers   = 4096
	MaxLinks     = 256
	MaxAddrs     = 16
	MaxAddrBytes = 320
	MaxNameBytes = 128
	MaxTags      = 32
	MaxTagBytes  = 1024 // all keys and values together

	maxRecordBytes = 16 << 10
	maxLost        = 32
	maxVersion     = 1 << 62
	// revision is what this program writes into its record.
	revision = 1

	kindRecord     = "record"
	kindRevocation = "revocation"

	// nameSeparator joins a contested name to the start of its claimant's key.
	nameSeparator = "~"
)

// record is a parsed directorypb.Record. It is not verified until verify says so.
type record struct {
	step.Member
	version, run uint64
	lost         []member.ID
	signed       *directorypb.SignedRecord
	hash         uint64
	seniority    uint64
	// exposed says that the evidence of a rival record has been filed.
	exposed bool
}

func printable(s string) bool {
	return !strings.ContainsFunc(s, func(r rune) bool { return r == utf8.RuneError || !unicode.IsGraphic(r) })
}

// CheckName rejects a name that could not be shown or typed safely.
func CheckName(name string) error {
	switch {
	case name == "" || len(name) > MaxNameBytes:
		return fmt.Errorf("a name has 1 to %d bytes, and this one has %d", MaxNameBytes, len(name))
	case !printable(name) || strings.TrimSpace(name) != name:
		return fmt.Errorf("the name %q has a character that is not printable, or a space at one end", name)
	case strings.Contains(name, nameSeparator):
		return fmt.Errorf("the name %q contains %q, which marks members whose names clash", name, nameSeparator)
	}
	return nil
}

// CheckTags rejects tags that are too many, too long or not printable.
func CheckTags(tags map[string]string) error {
	size := 0
	for k, v := range tags {
		if k == "" || strings.Contains(k, "=") || !printable(k) || !printable(v) {
			return errors.New(`tags are printable text, and a key is not empty and has no "="`)
		}
		size += len(k) + len(v)
	}
	if len(tags) > MaxTags || size > MaxTagBytes {
		return fmt.Errorf("a member has at most %d tags of %d bytes in all, not %d of %d", MaxTags, MaxTagBytes, len(tags), size)
	}
	return nil
}

func parseRecord(signed *directorypb.SignedRecord) *record {
	var pb directorypb.Record
	if len(signed.GetRecord()) > maxRecordBytes || !wire.Decode(signed.GetRecord(), &pb) {
		return nil
	}
	id, okID := member.IDFrom(pb.Id)
	links, okLinks := member.IDsFrom(pb.Links)
	lost, okLost := member.IDsFrom(pb.Lost)
	badAddr := func(addr string) bool { return len(addr) > MaxAddrBytes || !printable(addr) }
	if !okID || !okLinks || !okLost || len(lost) > maxLost || len(links) > MaxLinks || slices.Contains(links, id) || pb.Version > maxVersion ||
		len(pb.Addrs) > MaxAddrs || slices.ContainsFunc(pb.Addrs, badAddr) ||
		CheckName(pb.Name) != nil || CheckTags(pb.Tags) != nil || strings.Trim(pb.GetGroup(), "01") != "" {
		return nil
	}
	slices.SortFunc(links, member.ID.Compare)
	parent, _ := member.IDFrom(pb.Parent)
	sum := sha256.Sum256(signed.Record)
	return &record{
		Member: step.Member{
			ID: id, Name: pb.Name, Credential: pb.Credential, Addrs: pb.Addrs, Tags: pb.Tags,
			Parent: parent, Group: pb.GetGroup(), InGroup: pb.Group != nil, Left: pb.Left,
			Lists: links, Legacy: pb.Revision == 0,
		},
		version: pb.Version, run: pb.Run, lost: lost, signed: signed, hash: binary.BigEndian.Uint64(sum[:]),
	}
}

func (r *record) verify(c *member.Cluster) (ok bool) {
	r.Invitation, ok = c.Admits(r.ID, r.Credential)
	return ok && c.Verify(r.ID, kindRecord, r.signed.Record, r.signed.Signature)
}

// newerThan orders a member's records. The hash settles it between two that a
// liar gave one version, so that all members end up with the same.
func (r *record) newerThan(version, hash uint64) bool {
	return cmp.Or(cmp.Compare(r.version, version), cmp.Compare(r.hash, hash)) > 0
}

func short(id member.ID) uint64 { return binary.BigEndian.Uint64(id[:]) }
