package main

import (
	"fmt"
	"io"
	"os"

	"golang.org/x/term"
	"golang.org/x/text/width"

	"github.com/peerd/peerd/internal/core/text"
	"github.com/peerd/peerd/node"
)

// progressLine is one line of a terminal, rewritten in place, that says how far a message has spread.
type progressLine struct {
	out io.Writer
	// columns is asked at every draw, since the window can be resized.
	columns func() int
	shown   string
}

// stderrLine returns nil unless stderr is a terminal that can rewrite a line.
func stderrLine() *progressLine {
	fd := int(os.Stderr.Fd())
	if !term.IsTerminal(fd) || os.Getenv("TERM") == "dumb" {
		return nil
	}
	return &progressLine{out: os.Stderr, columns: func() int {
		if columns, _, err := term.GetSize(fd); err == nil && columns > 0 {
			return columns
		}
		return 80
	}}
}

// draw leaves the last column free: some terminals wrap as soon as it is written.
func (l *progressLine) draw(p node.Progress) { l.write(describeProgress(p, l.columns()-1)) }

func (l *progressLine) erase() { l.write("") }

func (l *progressLine) write(line string) {
	if line != l.shown {
		l.shown = line
		fmt.Fprint(l.out, "\r", line, "\x1b[K")
	}
}

// describeProgress fits the sentence into so many columns. It shortens the name first, and
// then leaves out clauses from the end.
func describeProgress(p node.Progress, columns int) string {
	members, verb := p.Received+len(p.Missing), "have"
	if p.Received == 1 || members == 1 {
		verb = "has"
	}
	line := fmt.Sprintf("%d of %s %s it", p.Received, plural(members, "member"), verb)
	if len(p.Missing) == 0 || len(line) > columns {
		return shorten(line, columns)
	}
	before, after := "; waiting for ", ""
	if len(p.Missing) > 1 {
		after = fmt.Sprintf(" and %d more", len(p.Missing)-1)
	}
	if p.Size > 0 {
		have := int64(p.Received) * p.Size
		for _, m := range p.Missing {
			have += m.Have
		}
		overall := fmt.Sprintf("; %d%% in all", unfinishedPercent(have, int64(members)*p.Size))
		if len(line+overall) > columns {
			return line
		}
		line += overall
		before, after = "; slowest: ", fmt.Sprintf(" at %d%%", unfinishedPercent(p.Missing[0].Have, p.Size))
	}
	const shortestName = 8
	name, room := text.Printable(p.Missing[0].Name), columns-len(line+before+after)
	if room < min(columnsOf(name), shortestName) {
		return line
	}
	return line + before + shorten(name, room) + after
}

// unfinishedPercent stops at 99, since only a receipt says that a member has it all.
func unfinishedPercent(part, whole int64) int64 { return min(100*part/whole, 99) }

// shorten cuts s to so many columns, and marks the cut.
func shorten(s string, columns int) string {
	if columnsOf(s) <= columns {
		return s
	}
	mark := "..."[:min(max(columns, 0), 3)]
	used := len(mark)
	for i, r := range s {
		if used += columnsOf(string(r)); used > columns {
			return s[:i] + mark
		}
	}
	return s
}

// columnsOf errs on the wide side, because a line that wraps cannot be rewritten. So it gives
// a column to each combining mark, and two to a character whose width depends on the terminal.
func columnsOf(s string) (columns int) {
	for _, r := range s {
		switch width.LookupRune(r).Kind() {
		case width.EastAsianWide, width.EastAsianFullwidth, width.EastAsianAmbiguous:
			columns += 2
		default:
			columns++
		}
	}
	return columns
}
