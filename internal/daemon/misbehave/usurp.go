package misbehave

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/broadcastpb"
	"github.com/peerd/peerd/internal/core/wire/directorypb"
	"github.com/peerd/peerd/internal/core/wire/ringpb"
	"github.com/peerd/peerd/internal/machine/directory"
)

// usurp tries to take over the overlay and the ledger, and to profit from that: it relays
// nothing, and says that retention has removed whatever it is asked for.
func usurp(a *agent) strategy {
	switch a.proto {
	case step.Overlay:
		if a.env.Cluster.Overlay == member.DeBruijn {
			return usurpGroups(a)
		}
		return usurpWalks(a)
	case step.Ring:
		return usurpRing(a)
	case step.Directory:
		return usurpDirectory(a)
	case step.Ledger:
		return usurpLedger(a)
	case step.Broadcast:
		return forgeGaps(a)
	case step.Courier:
		return strategy{says: func(m message) {
			if m.origin.IsZero() {
				a.send(m, 0)
			}
		}}
	}
	return strategy{}
}

// posesAsLegacy reports whether the coalition says that it has not upgraded, as it does
// for one seed in three.
func (c *Coalition) posesAsLegacy() bool { return c.draw(uint64(step.Protos)).IntN(3) == 0 }

// usurpRing answers only half of the members, and asks everybody for a link.
func usurpRing(a *agent) strategy {
	var at time.Duration
	return strategy{
		says: func(m message) {
			if !a.coalition.posesAsLegacy() && a.coalition.draw(label(m.peer)).IntN(2) == 0 {
				a.send(m, 0)
			}
		},
		acts: func() {
			if others := a.others(); len(others) > 0 && a.every(500*time.Millisecond, &at) {
				a.say(pick(a.env.Rand, others...), &ringpb.Frame{Kind: ringpb.Kind_KIND_QUESTION, Wanted: true})
			}
		},
	}
}

// impostor lies in its own record, and hides the records of all others.
type impostor struct {
	*agent
	// truth is the overlay's last note, and listed every neighbor that it has had.
	truth  step.Neighbors
	listed []member.ID
	group  string
	hopAt  time.Duration
}

func usurpDirectory(a *agent) strategy {
	i := &impostor{agent: a}
	return strategy{takes: i.take, says: i.rewrite, acts: i.hop}
}

// hop declares a place in another group: one that exists, a part of one, or the whole key space.
func (i *impostor) hop() {
	dice := i.env.Rand
	if others := i.view.Members; i.coalition.posesAsLegacy() && i.truth.Unready != "" && len(others) > 1 {
		// It has no ring, but the others link to an earlier release that lists them.
		if id := pick(dice, others...).ID; id != i.env.Self {
			i.listed = append(i.listed, id)
			i.out.Tell(step.Directory, i.truth)
		}
	}
	if i.truth.InGroup && i.every(pick(i.coalition.draw(), 2*time.Second, 20*time.Second, time.Hour), &i.hopAt) {
		other := pick(dice, i.view.Members...).Group
		i.group = pick(dice, other, other, other+"0", other+strings.Repeat("1", 20), other[:len(other)/2], "")
		i.out.Tell(step.Directory, i.truth)
	}
}

func (i *impostor) take(event step.Event) step.Event {
	switch e := event.(type) {
	case step.Neighbors:
		// It keeps the dead alive, and lists a member that does not exist.
		i.truth = e
		i.listed = slices.Concat(i.listed[:min(len(i.listed), directory.MaxLinks/2)], e.IDs, []member.ID{{1}})
		slices.SortFunc(i.listed, member.ID.Compare)
		i.listed = slices.Compact(i.listed)
		e.IDs, e.Group = i.listed, i.group
		return e
	case step.Frame: // its own machine would contest the altered records
		var frame directorypb.Frame
		wire.Decode(e.Data, &frame)
		frame.Records = slices.DeleteFunc(frame.Records, func(r *directorypb.SignedRecord) bool { return i.own(r) != nil })
		return step.Frame{From: e.From, Data: wire.Encode(&frame)}
	}
	return event
}

func (i *impostor) own(signed *directorypb.SignedRecord) *directorypb.Record {
	var record directorypb.Record
	if wire.Decode(signed.Record, &record) && string(record.Id) == string(i.env.Self[:]) {
		return &record
	}
	return nil
}

// rewrite shows half of the neighbors another record with the same version.
func (i *impostor) rewrite(m message) {
	var frame directorypb.Frame
	wire.Decode(m.data, &frame)
	frame.Records = slices.DeleteFunc(frame.Records, func(signed *directorypb.SignedRecord) bool {
		record := i.own(signed)
		if record == nil {
			return true
		}
		if i.coalition.posesAsLegacy() {
			record.Revision = 0
		}
		if m.peer[0]%2 == 1 && record.Group != nil {
			record.Group = new(fmt.Sprint(record.GetGroup(), m.peer[1]%2))
		} else if m.peer[0]%2 == 1 {
			record.Parent = m.peer[:]
		}
		signed.Record = wire.Encode(record)
		directory.Sign(i.env.Identity, signed)
		return false
	})
	if proto.Size(&frame) > 0 {
		i.say(m.peer, &frame)
	}
}

// forgeGaps relays no batch, and answers each fetch with the word that it is too late.
func forgeGaps(a *agent) strategy {
	return strategy{says: func(m message) {
		var frame broadcastpb.Frame
		if m.isRouted || !wire.Decode(m.data, &frame) {
			a.send(m, 0)
			return
		}
		if served := frame.Served; len(served.GetBatches()) > 0 {
			served.Gone = &broadcastpb.Gone{First: 1 << 40, Last: served.Batches[len(served.Batches)-1]}
			served.Batches = nil
			m.data = wire.Encode(&frame)
		}
		if m.origin.IsZero() {
			a.send(m, 0)
		}
	}}
}
