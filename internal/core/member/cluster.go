package member

import (
	"crypto/sha256"
	"errors"
	"fmt"

	"google.golang.org/protobuf/proto"

	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/memberpb"
)

// The overlays that a cluster can be founded with.
const (
	Expander = "expander"
	DeBruijn = "debruijn"
)

// Limits on a genesis record.
const (
	MaxFaults   = 14
	MaxReplicas = 128
)

const genesisVersion = 1

// Genesis is what never changes about a cluster.
type Genesis struct {
	Authority ID
	Founder   ID
	Overlay   string
	// Faults is how many faulty relays the routes should survive.
	Faults int
	// Replicas is the first replica set. Later ones are in the ordered log.
	Replicas []ID
}

// Cluster is a parsed genesis record, and the verifier of signatures under it.
type Cluster struct {
	Genesis
	// ID is the SHA-256 of Encoded.
	ID      [32]byte
	Encoded []byte

	verified verifiedSet
}

// Found creates the cluster that g describes.
func Found(g Genesis) (*Cluster, error) {
	if g.Faults < 0 {
		return nil, fmt.Errorf("faults must be between 0 and %d, not %d", MaxFaults, g.Faults)
	}
	return ParseCluster(wire.Encode(&memberpb.Genesis{
		Version:   genesisVersion,
		Authority: g.Authority[:],
		Founder:   g.Founder[:],
		Overlay:   g.Overlay,
		Faults:    uint32(min(g.Faults, 1<<20)),
		Replicas:  RawIDs(g.Replicas),
	}))
}

// ParseCluster reads a Cluster's Encoded form.
func ParseCluster(encoded []byte) (*Cluster, error) {
	var g memberpb.Genesis
	if err := proto.Unmarshal(encoded, &g); err != nil {
		return nil, fmt.Errorf("damaged genesis record: %w", err)
	}
	authority, okAuthority := IDFrom(g.Authority)
	founder, okFounder := IDFrom(g.Founder)
	replicas, okReplicas := IDsFrom(g.Replicas)
	switch {
	case g.Version != genesisVersion:
		return nil, fmt.Errorf("the genesis record has version %d and this program reads %d: upgrade peerd", g.Version, genesisVersion)
	case !okAuthority || !okFounder || !okReplicas:
		return nil, errors.New("damaged genesis record: bad key")
	case g.Overlay != Expander && g.Overlay != DeBruijn:
		return nil, fmt.Errorf("the overlay must be %s or %s, not %q", Expander, DeBruijn, g.Overlay)
	case g.Faults > MaxFaults:
		return nil, fmt.Errorf("faults must be between 0 and %d, not %d", MaxFaults, g.Faults)
	case len(replicas) < 1 || len(replicas) > MaxReplicas:
		return nil, fmt.Errorf("a cluster has between 1 and %d replicas, not %d", MaxReplicas, len(replicas))
	}
	return &Cluster{
		Genesis: Genesis{authority, founder, g.Overlay, int(g.Faults), replicas},
		ID:      sha256.Sum256(encoded),
		Encoded: encoded,
	}, nil
}

// Tolerated is how many of r replicas may be faulty.
func Tolerated(r int) int { return (r - 1) / 3 }

// Quorum is the least number of r replicas such that two quorums share an
// honest one: ⌈(r+f+1)/2⌉.
func Quorum(r int) int { return (r + Tolerated(r) + 2) / 2 }
