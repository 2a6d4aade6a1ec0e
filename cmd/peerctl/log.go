package main

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/peerd/peerd/api"
	"github.com/peerd/peerd/cmd/internal/cli"
	"github.com/peerd/peerd/internal/core/text"
	"github.com/peerd/peerd/node"
)

func (a *app) log() *cobra.Command {
	var q node.LogQuery
	cmd := &cobra.Command{Use: "log", Short: "Print what this member has delivered", Args: cobra.NoArgs}
	topic := cmd.Flags().String("topic", "", "only messages with this topic")
	cmd.Flags().Uint64Var(&q.After, "after", 0, "only entries after this `cursor`")
	cmd.Flags().BoolVarP(&q.Follow, "follow", "f", false, "keep printing messages as they arrive")
	cmd.RunE = a.withClient(func(ctx context.Context, client *api.Client, _ []string) error {
		if cmd.Flags().Changed("topic") {
			q.Topic = topic
		}
		out := bufio.NewWriterSize(os.Stdout, 64<<10)
		q.CaughtUp = func() { _ = out.Flush() } // a failure comes up again at the next write
		write := json.NewEncoder(out).Encode
		if !a.json {
			write = (&logPrinter{out: out}).print
		}
		last := q.After
		for entry, err := range client.Log(ctx, q) {
			switch {
			case err == nil:
				if err := write(entry); err != nil {
					return err
				}
				last = entry.Cursor
			case q.Follow && ctx.Err() != nil: // Ctrl-C is how following ends
			case last > 0 && !errors.Is(err, api.ErrNotRunning):
				return errors.Join(out.Flush(), fmt.Errorf("%w; go on with --after %d", err, last))
			default:
				return err
			}
		}
		return out.Flush()
	})
	return cmd
}

// logPrinter aligns a stream: a column widens when it must, and stays so.
type logPrinter struct {
	out           io.Writer
	source, topic int
}

func (p *logPrinter) print(value any) error {
	e := value.(api.Entry)
	source, topic := text.Printable(cmp.Or(e.Source, "-")), text.Printable(cmp.Or(e.Topic, "-"))
	first := p.source == 0
	p.source, p.topic = max(p.source, len(source), 8), max(p.topic, len(topic), 6)
	row := func(cursor any, at, source, guarantee, topic, message string) error {
		_, err := fmt.Fprintf(p.out, "%-7v %-15s  %-*s  %-9s  %-*s  %s\n", cursor, at, p.source, source, guarantee, p.topic, topic, message)
		return err
	}
	if first {
		_ = row("CURSOR", "TIME", "SOURCE", "GUARANTEE", "TOPIC", "MESSAGE") // the next row reports a failure
	}
	at, message := "-", fmt.Sprintf("[%s: peerctl fetch %s]", humanBytes(e.Size), e.ID)
	if !e.Time.IsZero() {
		at = e.Time.Local().Format(time.Stamp)
	}
	if e.Gap != nil {
		return row(e.Cursor, at, source, "GAP", topic, fmt.Sprintf("at least %s lost: %s", plural(int(e.Gap.Lost), "message"), e.Gap.Reason))
	} else if e.Text != nil {
		message = text.Printable(*e.Text)
	}
	return row(e.Cursor, at, source, string(e.Guarantee), topic, message)
}

func (a *app) fetch() *cobra.Command {
	var output string
	cmd := &cobra.Command{
		Use: "fetch ID", Short: "Save a delivered message's payload", Args: cobra.ExactArgs(1),
		Example: "  peerctl fetch ID --output release.tar", ValidArgsFunction: cobra.NoFileCompletions,
	}
	cmd.Flags().StringVarP(&output, "output", "o", "-", "write to this `file`; - is stdout")
	cmd.RunE = a.withClient(func(ctx context.Context, client *api.Client, args []string) error {
		if output == "-" && term.IsTerminal(int(os.Stdout.Fd())) {
			return cli.Invalidf("a payload may hold anything, so it is not written to a terminal: add --output FILE, or pipe it")
		}
		payload, err := client.Payload(ctx, args[0])
		if err != nil {
			return err
		}
		defer func() { _ = payload.Close() }()
		return writeFile(output, func(w io.Writer) error {
			_, err := io.Copy(w, payload)
			return err
		})
	})
	return cmd
}

// writeFile replaces the file at path only once write has succeeded. "-" is stdout.
func writeFile(path string, write func(io.Writer) error) error {
	if path == "-" {
		return write(os.Stdout)
	}
	mode := os.FileMode(0o644)
	if info, err := os.Lstat(path); err == nil && !info.Mode().IsRegular() { // a device, a pipe or a link
		file, err := os.OpenFile(path, os.O_WRONLY|os.O_TRUNC, 0)
		if err != nil {
			return cli.Invalid(err)
		}
		return errors.Join(write(file), file.Close())
	} else if err == nil {
		mode = info.Mode()
	}
	file, err := os.CreateTemp(filepath.Dir(path), ".peerctl-*")
	if err != nil {
		return cli.Invalidf("cannot write %s: %w", path, errors.Unwrap(err))
	}
	defer func() { _ = os.Remove(file.Name()) }()
	if err := errors.Join(write(file), file.Chmod(mode), file.Close()); err != nil {
		return err
	}
	return os.Rename(file.Name(), path)
}
