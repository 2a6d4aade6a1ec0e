package main

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"strings"
	"text/tabwriter"

	"golang.org/x/term"

	"github.com/peerd/peerd/cmd/internal/cli"
	"github.com/peerd/peerd/internal/core/text"
)

// show prints result as JSON if that was asked for, and else calls forPeople.
func (a *app) show(result any, forPeople func(t *table)) error {
	if a.json {
		encoder := json.NewEncoder(os.Stdout)
		encoder.SetIndent("", "  ")
		return encoder.Encode(result)
	}
	t := &table{tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)}
	forPeople(t)
	return t.writer.Flush()
}

// showUnless is show for the result of a call, unless that call failed with err.
func (a *app) showUnless(err error, result any, forPeople func(t *table)) error {
	if err != nil {
		return err
	}
	return a.show(result, forPeople)
}

// table aligns rows. Every cell is escaped, since most hold other people's text.
type table struct{ writer *tabwriter.Writer }

func (t *table) row(cells ...any) {
	texts := make([]string, len(cells))
	for i, cell := range cells {
		texts[i] = text.Printable(fmt.Sprint(cell))
	}
	fmt.Fprintln(t.writer, strings.TrimRight(strings.Join(texts, "\t"), "\t"))
}

// line prints a sentence.
func (t *table) line(format string, args ...any) { t.row(fmt.Sprintf(format, args...)) }

// notice prints to stderr, which is for all that is not a result.
func notice(format string, args ...any) {
	fmt.Fprintln(os.Stderr, text.Printable(fmt.Sprintf(format, args...)))
}

func list(items []string) string {
	if len(items) == 0 {
		return "-"
	}
	return strings.Join(items, ", ")
}

func optional(s *string) string {
	if s == nil {
		return "-"
	}
	return *s
}

func yesNo(b bool) string {
	if b {
		return "yes"
	}
	return "no"
}

func plural(n int, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}

func humanBytes(n int64) string {
	size, unit := float64(n), "B"
	for _, larger := range []string{"KiB", "MiB", "GiB"} {
		if size >= 1024 {
			size, unit = size/1024, larger
		}
	}
	return strings.TrimSuffix(fmt.Sprintf("%.1f", size), ".0") + " " + unit
}

// progressBar returns a function that draws a bar on stderr, if that is a
// terminal, and one that removes it.
func progressBar(label string) (draw func(done, total int), erase func()) {
	if !term.IsTerminal(int(os.Stderr.Fd())) {
		return func(int, int) {}, func() {}
	}
	const width = 30
	shown := ""
	draw = func(done, total int) {
		percent := min(max(100*done/max(total, 1), 0), 100)
		filled := width * percent / 100
		if bar := fmt.Sprintf("%s [%s%s] %3d%%", label, strings.Repeat("#", filled), strings.Repeat("-", width-filled), percent); bar != shown {
			shown = bar
			fmt.Fprint(os.Stderr, "\r", bar)
		}
	}
	return draw, func() { fmt.Fprint(os.Stderr, "\r\x1b[K") }
}

// confirm asks, on a terminal, before something that cannot be undone.
func confirm(consequence string) error {
	if !term.IsTerminal(int(os.Stdin.Fd())) {
		return cli.Invalidf("%s To go ahead, add --yes", consequence)
	}
	fmt.Fprintf(os.Stderr, "%s Go ahead? [y/N] ", consequence)
	answer, _ := bufio.NewReader(os.Stdin).ReadString('\n')
	if answer = strings.ToLower(strings.TrimSpace(answer)); answer != "y" && answer != "yes" {
		return errors.New("nothing was changed")
	}
	return nil
}
