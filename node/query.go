package node

import (
	"bytes"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"unicode/utf8"

	"github.com/peerd/peerd/client"
	"github.com/peerd/peerd/internal/core/errs"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/text"
	"github.com/peerd/peerd/internal/daemon"
	"github.com/peerd/peerd/internal/machine/query"
	"github.com/peerd/peerd/p2p"
)

// MaxQueryPayload is the size of a query's largest payload, in bytes.
const MaxQueryPayload = query.MaxPayloadBytes

// Answers is the result of a Query. It is client.Answers with a method Verify, which
// needs no daemon.
type Answers client.Answers

// Query returns when every selected member has answered or is down, or else at
// the timeout. That some are missing is not an error.
func (n *Node) Query(ctx context.Context, q Query) (Answers, error) {
	command := query.Ask{Question: query.Question{Handler: q.Handler, Payload: q.Payload, Timeout: q.Timeout}}
	if err := command.Check(); err != nil {
		return Answers{}, errs.Mark(ErrInvalid, err)
	}
	for _, m := range n.cluster.View().Members {
		if m.Present() && (Member{Tags: m.Tags}).HasTags(q.Tags) {
			command.Members = append(command.Members, m.ID)
		}
	}
	if len(command.Members) == 0 {
		return Answers{}, errs.WithHint(errs.Errorf(ErrNotFound, "no member has those tags"), "`peerctl members` shows them")
	}
	result, err := daemon.Ask[query.Result](ctx, n.daemon.Machines, step.Query, command)
	if err != nil {
		return Answers{}, err
	}
	all := Answers{
		ID: hex.EncodeToString(result.ID[:]), AskerID: n.cluster.PeerID(n.daemon.Identity.ID()), Handler: q.Handler, Payload: q.Payload,
		Answers: []Answer{}, Missing: n.cluster.NamesOf(slices.Concat(result.Missing, result.Invalid)), Genesis: n.daemon.Identity.Cluster.Encoded,
	}
	for id, received := range result.Answers {
		a := Answer{
			Member: n.cluster.NameOf(id), MemberID: n.cluster.PeerID(id), Outcome: received.Outcome.String(), ExitStatus: received.ExitStatus,
			Data: received.Output, Truncated: received.Truncated, Seconds: received.After.Seconds(), Proof: received.Proof,
		}
		if utf8.Valid(a.Data) {
			a.Text, a.Data = string(a.Data), nil
		}
		all.Answers = append(all.Answers, a)
	}
	slices.SortFunc(all.Answers, func(a, b Answer) int { return text.CompareNames(a.Member, b.Member) })
	return all, nil
}

// Verify checks that each member signed what its answer says, for this very query.
func (all Answers) Verify() error {
	cluster, err := member.ParseCluster(all.Genesis)
	if err != nil {
		return err
	}
	asker, isPeer := p2p.ParsePeerID(all.AskerID)
	id, err := hex.DecodeString(all.ID)
	if !isPeer || err != nil || len(id) != len(query.ID{}) {
		return errors.New("the query's id or asker is malformed")
	}
	subject := query.Question{Handler: all.Handler, Payload: all.Payload}.Subject(asker, query.ID(id))
	for _, a := range all.Answers {
		from, _ := p2p.ParsePeerID(a.MemberID) // a malformed one has signed nothing
		signed, err := query.Open(cluster, from, subject, a.Proof)
		if err != nil {
			return fmt.Errorf("%s: %w", a.Member, err)
		}
		if a.Outcome != signed.Outcome.String() || a.ExitStatus != signed.ExitStatus || a.Truncated != signed.Truncated ||
			!bytes.Equal(append([]byte(a.Text), a.Data...), signed.Output) {
			return fmt.Errorf("%s signed another answer", a.Member)
		}
	}
	return nil
}
