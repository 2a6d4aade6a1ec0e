package main

import (
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/node"
)

// kinds are the ways in which peerd can carry a payload.
var kinds = []string{"file", string(node.Signed), string(node.Reliable), string(node.Ordered)}

// usualRace is the race that the others vary.
func usualRace(kind string) race {
	r := race{layout: layout{system: peerd, members: 16, overlay: member.Expander, mbit: 20}, bytes: 8 << 20}
	if kind != "file" {
		r.guarantee, r.piece = node.Guarantee(kind), smallSize
	}
	return r
}

func lanRows() (rows []row) {
	for _, kind := range kinds {
		rows = append(rows, raceRows("lan-"+kind, kind, usualRace(kind).stage("lan-"+kind))...)
	}
	return rows
}

// raceRows are the lines for one race.
func raceRows(name, kind string, ours *stage) (rows []row) {
	add := func(title, figure string) {
		rows = append(rows, row{name: name, title: kind + ": " + title, ours: cell{ours, figure}})
	}
	add("time to the last member", "time")
	add("copies that the source sent", "copies")
	add("copies that the busiest member sent", "busiest")
	add("% of the cores in use", "machine")
	add("% of the cores in use by the members", "members")
	if kind == string(node.Ordered) {
		add("view changes", "views")
	}
	return rows
}
