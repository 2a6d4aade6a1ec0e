package main

import (
	"fmt"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/node"
)

// The kinds of payload: one file, or small messages under a guarantee.
const (
	file     = "file"
	signed   = string(node.Signed)
	reliable = string(node.Reliable)
	ordered  = string(node.Ordered)
)

var kinds = []string{file, signed, reliable, ordered}

const (
	severalSenders = 4
	// rivalPiece is the size of the messages into which a file is cut for a rival.
	rivalPiece = 64 << 10
)

// A line is a title, and the figure that it shows.
var (
	timeLine    = [2]string{"time to the last member", "time"}
	copiesLine  = [2]string{"copies that the source sent", "copies"}
	busiestLine = [2]string{"copies that the busiest member sent", "busiest"}
	machineLine = [2]string{"% of the cores in use", "machine"}
	membersLine = [2]string{"% of the cores in use by the members", "members"}
	viewsLine   = [2]string{"view changes", "views"}
)

// lines show figures of one stage.
func lines(name, subject string, s *stage, shown [][2]string) (rows []row) {
	for _, line := range shown {
		rows = append(rows, row{name: name, title: subject + ": " + line[0], ours: cell{s, line[1]}})
	}
	return rows
}

// raceLines are those that come with every time.
func raceLines(kind string) [][2]string {
	shown := [][2]string{timeLine, copiesLine, busiestLine, machineLine, membersLine}
	if kind == ordered {
		return append(shown, viewsLine)
	}
	return shown
}

// beside repeats each row for each of the stages that it is compared with.
func beside(rows []row, others ...*stage) (compared []row) {
	if len(others) == 0 {
		return rows
	}
	for _, r := range rows {
		for _, other := range others {
			compared = append(compared, versus(r.name, r.title, r.ours.figure, r.ours.stage, other))
		}
	}
	return compared
}

// usualRace is the race that the others vary.
func usualRace(kind string) race {
	r := race{layout: layout{system: peerd, members: 16, overlay: member.Expander, mbit: 20}, bytes: 8 << 20}
	if kind != file {
		r.guarantee, r.piece = node.Guarantee(kind), smallSize
	}
	return r
}

// rivalRace is the usual one, for another system.
func rivalRace(system string, piece int) race {
	r := usualRace(file)
	r.system, r.overlay, r.piece = system, "", piece
	return r
}

// usualStages has one for each kind.
func usualStages() map[string]*stage {
	usual := map[string]*stage{}
	for _, kind := range kinds {
		usual[kind] = usualRace(kind).stage("lan-" + kind)
	}
	return usual
}

func lanRows(usual map[string]*stage) (rows []row) {
	// GossipSub signs every message, so for small ones the application must batch,
	// and then it sends the same as for a file.
	gossip := rivalRace(gossipSub, rivalPiece).stage("GossipSub, 64 KiB messages")
	rivals := map[string][]*stage{
		file:   {gossip, rivalRace(natsCore, rivalPiece).stage("NATS, 64 KiB messages")},
		signed: {gossip, rivalRace(natsCore, smallSize).stage("NATS, 256 B messages")},
	}
	for _, kind := range kinds {
		rows = append(rows, beside(lines("lan-"+kind, kind, usual[kind], raceLines(kind)), rivals[kind]...)...)
	}
	return rows
}

// variant is a change to the usual races.
type variant struct {
	name, title string
	change      func(*race)
}

var (
	onDeBruijn = variant{"lan-debruijn", "de Bruijn", func(r *race) { r.overlay = member.DeBruijn }}
	fewMembers = variant{"lan-4", "4 members", func(r *race) { r.members = 4 }}
	// The rate is lower, so that the cores have no more to do than for 16.
	manyMembers = variant{"lan-48", "48 members, 3 Mbit/s", func(r *race) { r.members, r.mbit = 48, 3 }}
	fastLinks   = variant{"lan-100", "100 Mbit/s", func(r *race) {
		if r.mbit, r.bytes = 100, 16<<20; r.piece == smallSize {
			r.bytes = 5e6
		}
	}}
)

func variantRows() (rows []row) {
	for _, v := range []variant{onDeBruijn, fewMembers, manyMembers, fastLinks} {
		for _, kind := range kinds {
			r := usualRace(kind)
			v.change(&r)
			rows = append(rows, lines(v.name, v.title+", "+kind, r.stage(v.name+", "+kind), raceLines(kind))...)
		}
	}
	return rows
}

// linkRows show what each LAN can carry, and at what cost in CPU time.
func linkRows() (rows []row) {
	for _, v := range []variant{{title: "20 Mbit/s", change: func(*race) {}}, manyMembers, fastLinks} {
		r := rivalRace(plainTCP, rivalPiece)
		v.change(&r)
		s := r.stage("lan-link, " + v.title)
		rows = append(rows, lines("lan-link", "plain TCP in a ring, "+v.title, s, [][2]string{timeLine, copiesLine, machineLine, membersLine})...)
	}
	return rows
}

// hindranceRows compare the time to the last sound member with the usual one.
func hindranceRows(usual map[string]*stage) (rows []row) {
	add := func(name, title string, change func(*race)) {
		for _, kind := range []string{file, signed} {
			r, subject := usualRace(kind), title+", "+kind
			change(&r)
			rows = append(rows, beside(lines(name, subject, r.stage(name+", "+subject), raceLines(kind)), usual[kind])...)
		}
	}
	for _, mode := range []string{"drop", "corrupt", "stall"} {
		add("lan-liars", mode, func(r *race) { r.liar = mode })
	}
	add("lan-slow", "3 slow links", func(r *race) { r.slow = true })
	return rows
}

func fairRows() (rows []row) {
	for _, kind := range []string{file, signed} {
		r := usualRace(kind)
		r.senders, r.bytes = severalSenders, severalSenders*r.bytes
		shown := append(raceLines(kind), [2]string{"the slowest sender's rate ÷ the quickest's", "share"})
		rows = append(rows, lines("lan-fair", "4 senders, "+kind, r.stage("lan-fair, "+kind), shown)...)
	}
	return rows
}

func slowVoteRows() (rows []row) {
	for _, members := range []int{16, 32} {
		coded, forwarded := voteStages(members, 2)
		rows = append(rows, beside(lines("lan-votes", fmt.Sprint(members, " replicas"), coded, [][2]string{
			{"ms to commit at the sender", "single/source"},
			{"ms to commit at the last replica", "single/last"},
			{"vote bytes that a replica sends for a commit", "single/votes"},
		}), forwarded)...)
	}
	return rows
}
