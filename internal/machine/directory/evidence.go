package directory

import (
	"errors"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/directorypb"
)

// Sign signs a record as its member.
func Sign(author *member.Identity, signed *directorypb.SignedRecord) {
	signed.Signature = author.Sign(kindRecord, signed.Record)
}

// CheckEquivocation checks that two encoded SignedRecords differ, and that one member gave them one
// version in one run. It returns that member and the version. That is how a liar would show
// different members different links, or different places in the overlay.
//
// No honest member does it: within a run, each record has a higher version than the last.
func CheckEquivocation(c *member.Cluster, first, second []byte) (author member.ID, version uint64, err error) {
	var records [2]*record
	for i, encoded := range [][]byte{first, second} {
		var signed directorypb.SignedRecord
		if wire.Decode(encoded, &signed) {
			records[i] = parseRecord(&signed)
		}
		if records[i] == nil || !records[i].verify(c) {
			return author, 0, errors.New("one of the two is not a record that its member signed")
		}
	}
	if !records[0].contradicts(records[1]) {
		return author, 0, errors.New("the records are the same, or not of one member, run and version")
	}
	return records[0].ID, records[0].version, nil
}

// contradicts leaves out the highest version, beyond which an honest member cannot count.
func (r *record) contradicts(other *record) bool {
	return r.ID == other.ID && r.run == other.run && r.version == other.version && r.version < maxVersion && r.hash != other.hash
}
