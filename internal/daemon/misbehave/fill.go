package misbehave

import (
	"crypto/sha256"
	"time"

	"github.com/peerd/peerd/broadcast/pbft"
	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/slot"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/broadcastpb"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
	"github.com/peerd/peerd/internal/core/wire/routingpb"
)

// These strategies try to fill an honest member's tables with messages that are validly signed.

// spray gives each neighbor streams that no other hears of, and twice as many as it
// remembers. They have low names, to come first in every list. The neighbors then offer
// each other streams that they have forgotten, or refuse.
func spray(a *agent) strategy {
	if a.proto != step.Broadcast {
		return strategy{}
	}
	const rounds, streams, pause = 2, 1025, 5 * time.Second
	round, next := uint64(0), time.Duration(0)
	return strategy{acts: func() {
		if round == rounds || len(a.neighbors) == 0 || !a.every(pause, &next) {
			return
		}
		round++
		// This plan lists every member and has no routes, so nobody relays.
		var plan routingpb.Plan
		for _, m := range a.view.Members {
			plan.Members, plan.Next = append(plan.Members, m.ID[:]...), append(plan.Next, 0)
		}
		hop := &routingpb.Hop{Plan: wire.Encode(&plan)}
		planID, body := sha256.Sum256(hop.Plan), payload.Append(nil, payload.Message{})
		for _, to := range a.neighbors {
			for i := range streams {
				h := slot.Header{Source: a.env.Self, Guarantee: step.Signed, Boot: a.env.Boot + round, Seq: 1, Plan: planID[:16]}
				for h.Nonce = a.env.Rand.Uint64(); h.Stream()[0] >= 16; {
					h.Nonce++
				}
				frame := &broadcastpb.Frame{Batch: slot.Sign(a.env.Identity, h, body).Batch(body)}
				if i == 0 {
					frame.Hop = hop
				}
				a.say(to, frame)
			}
		}
	}}
}

// reopen opens one ordered stream after another, and sends nothing in them.
func reopen(a *agent) strategy {
	if a.proto != step.PBFT {
		return strategy{}
	}
	return strategy{acts: func() {
		empty := sha256.Sum256(nil)
		request := &pbftpb.Request{
			Source: a.env.Self[:], Label: make([]byte, 16), Since: a.height, Seq: 1, BodyDigest: empty[:], Credential: a.env.Credential,
		}
		pbft.Sign(a.env.Identity, request)
		routed := wire.Encode(&pbftpb.Routed{Kind: &pbftpb.Routed_Submission{Submission: &pbftpb.Submission{Request: request}}})
		for _, to := range a.replicas() {
			a.send(message{peer: to, data: routed, isRouted: true}, 0)
		}
	}}
}
