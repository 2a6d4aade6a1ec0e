package node

import (
	"context"
	"errors"

	"github.com/peerd/peerd/broadcast/generals"
	"github.com/peerd/peerd/internal/core/errs"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/daemon"
)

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
		if command.Commander, err = n.cluster.Resolve(a.Commander); err != nil {
			return Decision{}, err
		}
	}
	result, err := daemon.Ask[generals.Result](ctx, n.daemon.Machines, step.Agree, command)
	if errors.Is(err, generals.ErrInvalid) {
		return Decision{}, errs.Mark(ErrInvalid, err)
	} else if err != nil {
		return Decision{}, err
	}
	d := Decision{
		Decision: orNone(result.Decision), Vector: map[string]*string{}, Faults: result.Faults,
		Silent: n.cluster.NamesOf(result.Silent), Late: n.cluster.NamesOf(result.Late), Broken: result.Broken(),
	}
	for i, value := range result.Vector {
		d.Vector[n.cluster.NameOf(result.Replicas[i])] = orNone(value)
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
		return Decision{}, errs.Errorf(ErrInvalid, "an instance is a short printable name, and a value has at most %d bytes", generals.MaxValueBytes)
	}
	if a.Value != "" {
		if _, err := n.Broadcast(ctx, o, []byte(a.Value)); err != nil {
			return Decision{}, err
		}
	}
	d := Decision{Faults: member.Tolerated(len(n.cluster.Replicas())), Silent: []string{}, Late: []string{}}
	for m, err := range n.Log(ctx, LogQuery{Topic: &o.Topic, Follow: true}) {
		switch {
		case errors.Is(err, ErrTimeout):
			return d, errs.Errorf(err, "timed out: nobody has proposed a value for %q", a.Instance)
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
