package misbehave

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/broadcastpb"
)

// Broadcast builds a broadcast machine that misbehaves. It takes a constructor
// because an equivocator runs two.
func Broadcast(mode Mode, env step.Env, build func(step.Env) step.Machine) step.Machine {
	switch mode {
	case Equivocate:
		seed := env.Rand.Uint64()
		twin := func() step.Machine {
			env.Rand = rand.New(rand.NewPCG(seed, 0))
			return build(env)
		}
		return &twoFaced{Machine: twin(), shadow: twin()}
	case Spam:
		return &spammer{Machine: build(env), env: env}
	}
	return relayBadly(mode, build(env))
}

// twoFaced runs a second broadcast machine under the same key and stream names,
// and gives it altered messages. Each speaks to half of the neighbors, and both
// ask the replicas for votes, so either version may get a certificate.
type twoFaced struct {
	step.Machine
	shadow step.Machine
	// deceived lists the neighbors that hear the shadow.
	deceived []member.ID
}

// toShadow wraps a note that the shadow tells itself.
type toShadow = step.Synced[step.Event]

func (t *twoFaced) Deadline() time.Duration { return min(t.Machine.Deadline(), t.shadow.Deadline()) }

func (t *twoFaced) Step(now time.Duration, event step.Event, out *step.Output) {
	if note, ok := event.(toShadow); ok {
		t.stepShadow(now, note.Value, out)
		return
	}
	t.Machine.Step(now, event, out)
	for _, effects := range []*step.Effects{&out.Early, &out.Effects} {
		effects.Sends = slices.DeleteFunc(effects.Sends, func(s step.Send) bool { return t.deceives(s) && carriesOwnBatch(s) })
	}
	switch event := event.(type) {
	case step.Neighbors:
		t.deceived = event.IDs[:len(event.IDs)/2]
		t.stepShadow(now, event, out)
	case step.Call:
		if publish, ok := event.Command.(step.Publish); ok {
			t.stepShadow(now, step.Call{ID: event.ID, Command: altered(publish)}, out)
		}
	case step.Tick, step.Routed, step.Replicas, *step.View:
		t.stepShadow(now, event, out)
	}
}

func (t *twoFaced) deceives(s step.Send) bool { return slices.Contains(t.deceived, s.To) }

// stepShadow lets out only what the shadow says: it stores and delivers nothing.
func (t *twoFaced) stepShadow(now time.Duration, event step.Event, out *step.Output) {
	var own step.Output
	t.shadow.Step(now, event, &own)
	for _, send := range slices.Concat(own.Early.Sends, own.Sends) {
		if t.deceives(send) && carriesOwnBatch(send) {
			out.Sends = append(out.Sends, send)
		}
	}
	for _, note := range slices.Concat(own.Early.Notes, own.Notes) {
		switch note.To {
		case step.Broadcast:
			out.Tell(step.Broadcast, toShadow{Value: note.Event})
		case step.Courier:
			out.Notes = append(out.Notes, note)
		}
	}
}

// altered returns a publication of as many messages that says something else.
func altered(p step.Publish) step.Publish {
	var body []byte
	_, large, _ := payload.Visit(p.Body, func(_ int, m payload.Message) {
		m.Data = flipped(m.Data)
		if len(m.Data) == 0 {
			m.Data = []byte("?")
		}
		body = payload.Append(body, m)
	})
	if large != nil || len(body) > payload.MaxBodyBytes {
		body, p.Count = payload.Append(nil, payload.Message{Data: []byte("something else")}), 1
	}
	return step.Publish{Guarantee: p.Guarantee, Body: body, Count: p.Count}
}

func carriesOwnBatch(s step.Send) bool {
	var frame broadcastpb.Frame
	return s.Origin.IsZero() && wire.Decode(s.Data, &frame) && frame.Batch != nil
}
