package node

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"strings"

	"github.com/peerd/peerd/broadcast/evidence"
	"github.com/peerd/peerd/client"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/broadcastpb"
	"github.com/peerd/peerd/internal/daemon"
	"github.com/peerd/peerd/p2p"
)

// Evidence proves that a member signed two different things for one place. It is
// client.Evidence with a method Verify, which needs no daemon and no key.
type Evidence client.Evidence

// Evidence returns one proof for each member known to have equivocated.
func (n *Node) Evidence(ctx context.Context) ([]Evidence, error) {
	proofs, err := daemon.Ask[[][]byte](ctx, n.daemon.Machines, step.Evidence, step.Inspect{})
	if err != nil {
		return nil, err
	}
	all := make([]Evidence, len(proofs))
	for i, proof := range proofs {
		var accused member.ID
		if all[i], accused, err = readEvidence(n.daemon.Identity.Cluster, proof); err != nil {
			return nil, err
		}
		all[i].Accused = n.cluster.NameOf(accused)
	}
	return all, nil
}

func readEvidence(cluster *member.Cluster, proof []byte) (Evidence, member.ID, error) {
	var pb broadcastpb.Equivocation
	if !wire.Decode(proof, &pb) {
		return Evidence{}, member.ID{}, errors.New("the proof is malformed")
	}
	found, err := evidence.Judge(cluster, &pb)
	if err != nil {
		return Evidence{}, member.ID{}, err
	}
	e := Evidence{
		AccusedID: p2p.PeerID(found.Accused).String(), Kind: found.Kind, ID: found.Place,
		Cluster: hex.EncodeToString(cluster.ID[:]), Genesis: cluster.Encoded, Proof: proof,
	}
	if found.Kind == evidence.Equivocation {
		e.Guarantee = Guarantee(found.Guarantee.String())
	}
	return e, found.Accused, nil
}

// Verify checks that the proof holds and says what the other fields say, apart
// from the name in Accused.
func (e Evidence) Verify() error {
	cluster, err := member.ParseCluster(e.Genesis)
	if err != nil {
		return err
	}
	proven, _, err := readEvidence(cluster, e.Proof)
	if err != nil {
		return err
	}
	if e.AccusedID != proven.AccusedID || e.Kind != proven.Kind || e.ID != proven.ID || e.Guarantee != proven.Guarantee || e.Cluster != proven.Cluster {
		return fmt.Errorf("the fields do not match the proof, which is against %s for %s at %s in cluster %s",
			proven.AccusedID, strings.TrimSpace(string(proven.Guarantee)+" "+proven.Kind), proven.ID, proven.Cluster)
	}
	return nil
}
