package evidence

import (
	"errors"
	"fmt"

	"github.com/peerd/peerd/debruijn/ledger"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/slot"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire/broadcastpb"
	"github.com/peerd/peerd/internal/machine/directory"
)

// The kinds of lie that can be proved.
const (
	// Equivocation is two batches for one place in a stream.
	Equivocation = "equivocation"
	// DoubleSpend is two transfers for one number of an account.
	DoubleSpend = "double_spend"
	// TwoRecords is two directory records with one version.
	TwoRecords = "two_records"
)

// Finding is what a proof shows.
type Finding struct {
	Accused member.ID
	Kind    string
	// Place names what was signed twice: a message id, ACCOUNT#NUMBER, or a version.
	Place string
	// Guarantee is that of an Equivocation's stream.
	Guarantee step.Guarantee
	// Proof is the proof without anything that it does not need.
	Proof *broadcastpb.Equivocation
}

// Judge checks a proof.
func Judge(c *member.Cluster, proof *broadcastpb.Equivocation) (Finding, error) {
	switch transfers, records := proof.Transfers, proof.Records; {
	case len(transfers) == 2:
		payer, place, err := ledger.DoubleSpend(c, transfers[0], transfers[1])
		return Finding{Accused: payer, Kind: DoubleSpend, Place: place, Proof: &broadcastpb.Equivocation{Transfers: transfers}}, err
	case len(records) == 2:
		author, version, err := directory.CheckEquivocation(c, records[0], records[1])
		return Finding{Accused: author, Kind: TwoRecords, Place: fmt.Sprint(version), Proof: &broadcastpb.Equivocation{Records: records}}, err
	case len(transfers)+len(records) > 0:
		return Finding{}, errors.New("a proof is a pair")
	}
	first, second, err := slot.Conflict(c, proof)
	if err != nil {
		return Finding{}, err
	}
	return Finding{
		Accused: first.Source, Kind: Equivocation, Place: first.Stream.MessageID(first.Seq, 0), Guarantee: first.Guarantee,
		Proof: &broadcastpb.Equivocation{First: first.Batch(nil), Second: second.Batch(nil)},
	}, nil
}
