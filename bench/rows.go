package main

import (
	"fmt"
	"slices"
	"strings"

	"github.com/peerd/peerd/internal/core/member"
)

// row is one line of the report. -only selects all the lines of one name.
type row struct {
	section, name, title string
	ours                 cell
	// against describes theirs, which may be missing. The ratio is ours ÷ theirs.
	against string
	theirs  cell
}

// versus compares one figure of two stages.
func versus(name, title, figure string, ours, theirs *stage) row {
	return row{name: name, title: title, ours: cell{ours, figure}, against: theirs.name, theirs: cell{theirs, figure}}
}

func allRows() (rows []row) {
	section := func(title string, more []row) {
		for _, r := range more {
			r.section = title
			rows = append(rows, r)
		}
	}
	synced := layout{system: peerd, members: 32}.stage("peerd")
	section("Signed broadcast: 32 members, degree 10, f=1", signedRows(synced))
	section("Ordered broadcast: 4 replicas, 256 B, durable", orderedRows())
	section("Coding: 32 × 32 KiB", codingRows())
	section("Coded votes: every member a replica, on the expander", voteRows())
	section("Overlays and transports: 32 members", choiceRows(synced))
	usual := usualStages()
	section("A LAN: 16 members, 20 Mbit/s, 8 MiB. A time is a multiple of one copy's on one link", lanRows(usual))
	section("Other LANs", slices.Concat(variantRows(), linkRows()))
	section("The LAN with liars, slow links and several senders", slices.Concat(hindranceRows(usual), fairRows()))
	section("The LAN when it is full", slices.Concat(busyRows(), overloadRows()))
	section("Coded votes on links of 2 Mbit/s: every member a replica", slowVoteRows())
	section("Cost and growth, of the daemon", slices.Concat(idleRows(), memberRows(), storedRows()))
	return rows
}

func signedRows(synced *stage) (rows []row) {
	unsynced := layout{system: peerd, members: 32, set: []string{"storage.sync=false"}}.stage("peerd, no sync")
	// 6 is GossipSub's default. A mesh of 3 sends fewer copies, over more hops.
	rivals := []*stage{
		layout{system: gossipSub, members: 32, mesh: 6}.stage("GossipSub, mesh 6"),
		layout{system: gossipSub, members: 32, mesh: 3}.stage("GossipSub, mesh 3"),
	}
	add := func(name, title, figure string, ours *stage) {
		for _, rival := range rivals {
			rows = append(rows, versus(name, title, figure, ours, rival))
		}
	}
	add("throughput", "256 B, sustained: messages/s", "sustained/rate", synced)
	add("throughput", "256 B, sustained: CPU µs a delivery", "sustained/cpu", synced)
	for _, rival := range rivals {
		r := versus("batching", "256 B, sustained: messages/s", "sustained/rate", synced, rival)
		r.against, r.theirs.figure = r.against+", batched by the application", "batched/rate"
		rows = append(rows, r)
	}
	add("latency", "256 B, one at a time, sync off: ms to the last member", "single/last", unsynced)
	add("latency", "256 B, one at a time, sync on: ms to the last member", "single/last", synced)
	add("wire", "256 B, one at a time: wire bytes a payload byte", "single/wire", synced)
	add("wire", "256 B, sustained: wire bytes a payload byte", "sustained/wire", synced)
	add("large-wire", "1 MiB: wire bytes a payload byte", "large/wire", synced)
	add("large-latency", "1 MiB, sync off: ms to the last member", "large/last", unsynced)
	add("large-latency", "1 MiB, sync on: ms to the last member", "large/last", synced)
	return rows
}

func orderedRows() []row {
	ours := layout{system: peerd, members: 4, ordered: true}.stage("peerd, ordered")
	rival := layout{system: cometBFT, members: 4}.stage("CometBFT")
	return []row{
		versus("ordered", "sustained: messages/s", "sustained/rate", ours, rival),
		versus("ordered", "sustained: CPU µs a delivery", "sustained/cpu", ours, rival),
		versus("commit", "one at a time: ms to commit at the sender", "single/source", ours, rival),
		versus("commit", "one at a time: ms to commit at the last replica", "single/last", ours, rival),
	}
}

// voteStages are on loopback if mbit is zero.
func voteStages(members, mbit int) (coded, forwarded *stage) {
	with := func(mode string) *stage {
		l := layout{system: peerd, members: members, overlay: member.Expander, ordered: true, set: []string{"pbft.votes=" + mode}, mbit: mbit}
		name := fmt.Sprintf("%s votes, %d replicas", mode, members)
		if mbit > 0 {
			name += ", slow links"
		}
		return l.stage(name)
	}
	return with("coded"), with("forward")
}

func voteRows() (rows []row) {
	for _, replicas := range []int{4, 16, 32} {
		coded, forwarded := voteStages(replicas, 0)
		add := func(title, figure string) {
			rows = append(rows, versus(fmt.Sprint("votes", replicas), title, figure, coded, forwarded))
		}
		add("vote bytes that a replica sends for a commit", "single/votes")
		add("wire bytes a payload byte", "single/wire")
		add("ms to commit at the sender", "single/source")
	}
	return rows
}

func choiceRows(overTCP *stage) (rows []row) {
	add := func(name, subject string, ours, theirs *stage, against string) {
		for _, measure := range [][2]string{
			{"256 B, sustained: messages/s", "sustained/rate"},
			{"256 B, one at a time: ms to the last member", "single/last"},
			{"256 B, one at a time: wire bytes a payload byte", "single/wire"},
			{"1 MiB: ms to the last member", "large/last"},
		} {
			r := versus(name, subject+", "+measure[0], measure[1], ours, theirs)
			r.against = against
			rows = append(rows, r)
		}
	}
	on := func(overlay string) *stage {
		return layout{system: peerd, members: 32, overlay: overlay}.stage(overlay)
	}
	add("overlays", "expander", on(member.Expander), on(member.DeBruijn), "de Bruijn")
	add("transports", "TCP", overTCP, layout{system: peerd, members: 32, set: []string{"transport=quic"}}.stage("QUIC"), "QUIC")
	return rows
}

func rowNames(rows []row) (names []string) {
	for _, r := range rows {
		names = append(names, r.name)
	}
	return slices.Compact(names)
}

func selectRows(rows []row, only string) ([]row, error) {
	if only == "" {
		return rows, nil
	}
	known, names := rowNames(rows), strings.Split(only, ",")
	for _, name := range names {
		if !slices.Contains(known, name) {
			return nil, fmt.Errorf("there is no row %q: choose from %s", name, strings.Join(known, ","))
		}
	}
	return slices.DeleteFunc(rows, func(r row) bool { return !slices.Contains(names, r.name) }), nil
}

func withoutRivals(rows []row) []row {
	for i := range rows {
		rows[i].against, rows[i].theirs = "", cell{}
	}
	return slices.Compact(rows)
}
