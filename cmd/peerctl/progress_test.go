package main

import (
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/peerd/peerd/node"
)

func spread(slowest string) node.Progress {
	return node.Progress{Size: 1000, Received: 2, Missing: []node.MemberProgress{{Name: slowest, Have: 410}, {Name: "b", Have: 710}}}
}

func TestProgressIsOneSentenceThatFits(t *testing.T) {
	for _, c := range []struct {
		progress node.Progress
		columns  int
		want     string
	}{
		{spread("node7"), 79, "2 of 4 members have it; 78% in all; slowest: node7 at 41%"},
		{spread("a-very-long-name"), 62, "2 of 4 members have it; 78% in all; slowest: a-very-... at 41%"},
		{spread("東京東京東京"), 62, "2 of 4 members have it; 78% in all; slowest: 東京東... at 41%"},
		{spread("%d\x1b[2J\r\n"), 79, `2 of 4 members have it; 78% in all; slowest: %d\x1b[2J\r\n at 41%`},
		{spread("node7"), 50, "2 of 4 members have it; 78% in all"},
		{spread("node7"), 30, "2 of 4 members have it"},
		{spread("node7"), 9, "2 of 4..."},
		{node.Progress{Received: 1, Missing: spread("a").Missing}, 79, "1 of 3 members has it; waiting for a and 1 more"},
		{node.Progress{Size: 9, Missing: []node.MemberProgress{{Name: "a", Have: 9}}}, 79, "0 of 1 member has it; 99% in all; slowest: a at 99%"},
		{node.Progress{Size: 9, Received: 2}, 79, "2 of 2 members have it"},
	} {
		if got := describeProgress(c.progress, c.columns); got != c.want {
			t.Errorf("in %d columns: %q, want %q", c.columns, got, c.want)
		}
	}
	for columns := range 120 {
		if got := describeProgress(spread(strings.Repeat("東é🙂x", 6)), columns); columnsOf(got) > columns || !utf8.ValidString(got) {
			t.Errorf("in %d columns: %q", columns, got)
		}
	}
}

func TestProgressIsRewrittenInPlaceAndErased(t *testing.T) {
	var out strings.Builder
	columns := 35
	line := progressLine{out: &out, columns: func() int { return columns }}
	line.erase()
	line.draw(spread("a"))
	line.draw(spread("a"))
	columns--
	line.draw(spread("a"))
	line.erase()
	if want := "\r2 of 4 members have it; 78% in all\x1b[K\r2 of 4 members have it\x1b[K\r\x1b[K"; out.String() != want {
		t.Errorf("it wrote %q", out.String())
	}
}
