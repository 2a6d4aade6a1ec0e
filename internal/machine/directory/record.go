package directory

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"slices"
	"strings"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/setting"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/directorypb"
)

// Limits on a record, and on the directory.
const (
	MaxMembers   = 4096
	MaxLinks     = 256
	MaxAddrs     = setting.MaxAddrs
	MaxAddrBytes = 320

	maxRecordBytes = 16 << 10
	maxLost        = 32
	maxVersion     = 1 << 62
	// revision is what this program writes into its record.
	revision = 2

	kindRecord     = "record"
	kindRevocation = "revocation"
)

// record is a parsed directorypb.Record. It is not verified until verify says so.
type record struct {
	step.Member
	version, run uint64
	lost         []member.ID
	signed       *directorypb.SignedRecord
	hash         uint64
	seniority    uint64
	// reported says that the evidence of a rival record has been filed.
	reported bool
}

func parseRecord(signed *directorypb.SignedRecord) *record {
	var pb directorypb.Record
	if len(signed.GetRecord()) > maxRecordBytes || !wire.Decode(signed.GetRecord(), &pb) {
		return nil
	}
	id, okID := member.IDFrom(pb.Id)
	links, okLinks := member.IDsFrom(pb.Links)
	lost, okLost := member.IDsFrom(pb.Lost)
	badAddr := func(addr string) bool { return len(addr) > MaxAddrBytes || !setting.Printable(addr) }
	if !okID || !okLinks || !okLost || len(lost) > maxLost || len(links) > MaxLinks || slices.Contains(links, id) || pb.Version > maxVersion ||
		len(pb.Addrs) > MaxAddrs || slices.ContainsFunc(pb.Addrs, badAddr) ||
		setting.CheckName(pb.Name) != nil || setting.CheckTags(pb.Tags) != nil || strings.Trim(pb.GetGroup(), "01") != "" {
		return nil
	}
	slices.SortFunc(links, member.ID.Compare)
	parent, _ := member.IDFrom(pb.Parent)
	sum := sha256.Sum256(signed.Record)
	return &record{
		Member: step.Member{
			ID: id, Name: pb.Name, Credential: pb.Credential, Addrs: pb.Addrs, Tags: pb.Tags,
			Parent: parent, Group: pb.GetGroup(), InGroup: pb.Group != nil, Left: pb.Left,
			Lists: links, Legacy: pb.Revision == 0, RangesOnly: pb.Revision < 2,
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
