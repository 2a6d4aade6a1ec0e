package stack_test

import (
	"slices"
	"testing"

	"github.com/peerd/peerd/broadcast/route"
	"github.com/peerd/peerd/broadcast/votes"
	"github.com/peerd/peerd/config"
	"github.com/peerd/peerd/debruijn"
	"github.com/peerd/peerd/expander"
	"github.com/peerd/peerd/internal/daemon/misbehave"
)

// Package config imports no protocol, so this is where the two are seen to agree.
func TestTheSettingsAreThoseThatTheProtocolsName(t *testing.T) {
	c := config.Default("home")
	if c.ExpanderConfig() != expander.DefaultConfig() || c.DeBruijnConfig() != debruijn.DefaultConfig() ||
		c.Broadcast.Routes != string(route.Optimal) || c.PBFT.Votes != string(votes.Coded) {
		t.Errorf("the defaults are not the protocols': %+v", c)
	}
	if got := route.Algorithms(); !slices.Equal(got, []route.Algorithm{route.Optimal, route.Fast, route.Pathfind, route.Bruteforce, route.Flood}) {
		t.Errorf("the route algorithms are %v", got)
	}
	if _, err := votes.ParseMode(string(votes.Forward)); err != nil {
		t.Error(err)
	}
	if got := misbehave.Modes(); !slices.Equal(got, []misbehave.Mode{
		misbehave.Drop, misbehave.Corrupt, misbehave.Equivocate, misbehave.Pollute, misbehave.Spam, misbehave.Stall,
		misbehave.Drip, misbehave.Inflate, misbehave.Spray, misbehave.Reopen, misbehave.Usurp, misbehave.Random,
	}) {
		t.Errorf("the ways to misbehave are %v", got)
	}
}
