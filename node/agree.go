package node

import (
	"context"
	"errors"
	"time"

	"github.com/peerd/peerd/broadcast/generals"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
)

// Agreement asks for one decision. Every replica is given the same, apart from Value.
type Agreement struct {
	// Algorithm is floodset, generals, consistency or ordered.
	Algorithm string
	Instance  string
	Value     string
	// Faults, if nil, is the most that the algorithm tolerates.
	Faults *int
	// Commander names the general whose value counts. Empty is the first replica.
	Commander string
	// Round is the longest that a round lasts, and Wait how long absent replicas
	// are waited for. Zero means 1 s and 10 s.
	Round, Wait time.Duration
}

// Decision is the outcome of an Agreement at this member.
type Decision struct {
	// Decision is nil for none.
	Decision *string `json:"decision"`
	// Vector is, for consistency, each replica's value, or nil for none.
	Vector map[string]*string `json:"vector,omitempty"`
	Faults int                `json:"faults"`
	// Silent lists the replicas that were not heard in some round, and Late those
	// that were heard too late.
	Silent []string `json:"silent"`
	Late   []string `json:"late"`
	// Broken says that an assumption failed, so others may have decided otherwise.
	Broken bool `json:"assumption_broken"`
}

// Agree takes part in an agreement, and returns its decision.
func (n *Node) Agree(ctx context.Context, a Agreement) (Decision, error) {
	if a.Algorithm == string(Ordered) {
		return n.agreeByOrder(ctx, a)
	}
	command := generals.Agree{
		Algorithm: generals.Algorithm(a.Algorithm), Instance: a.Instance, Value: a.Value,
		Faults: a.Faults, Round: a.Round, Wait: a.Wait,
	}
	if a.Commander != "" {
		var err error
		if command.Commander, err = n.resolve(a.Commander); err != nil {
			return Decision{}, err
		}
	}
	result, err := ask[generals.Result](ctx, n, step.Agree, command)
	if errors.Is(err, generals.ErrInvalid) {
		return Decision{}, as(ErrInvalid, err)
	} else if err != nil {
		return Decision{}, err
	}
	d := Decision{
		Decision: orNone(result.Decision), Vector: map[string]*string{}, Faults: result.Faults,
		Silent: n.namesOf(result.Silent), Late: n.namesOf(result.Late), Broken: result.Broken(),
	}
	for i, value := range result.Vector {
		d.Vector[n.nameOf(result.Replicas[i])] = orNone(value)
	}
	return d, nil
}

func orNone(value string) *string {
	if value == "" {
		return nil
	}
	return &value
}

// agreeByOrder decides the first value ordered on the instance's topic.
func (n *Node) agreeByOrder(ctx context.Context, a Agreement) (Decision, error) {
	o := Options{Guarantee: Ordered, Topic: "agree/" + a.Instance}
	if a.Instance == "" || len(a.Value) > generals.MaxValueBytes || o.Check() != nil {
		return Decision{}, errorf(ErrInvalid, "an instance is a short printable name, and a value has at most %d bytes", generals.MaxValueBytes)
	}
	if a.Value != "" {
		if _, err := n.Broadcast(ctx, o, []byte(a.Value)); err != nil {
			return Decision{}, err
		}
	}
	d := Decision{Faults: member.Tolerated(len(n.currentReplicas())), Silent: []string{}, Late: []string{}}
	for m, err := range n.Log(ctx, LogQuery{Topic: &o.Topic, Follow: true}) {
		switch {
		case errors.Is(err, ErrTimeout):
			return d, errorf(err, "timed out: nobody has proposed a value for %q", a.Instance)
		case err != nil:
			return d, err
		case m.Guarantee != Ordered:
		case m.Gap != nil:
			d.Broken = true // the first value may have been in it
		default:
			d.Decision = orNone(string(m.Data))
			return d, nil
		}
	}
	return d, n.Err()
}
