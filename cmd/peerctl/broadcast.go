package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/peerd/peerd/api"
	"github.com/peerd/peerd/cmd/internal/cli"
	"github.com/peerd/peerd/node"
)

func (a *app) broadcast() *cobra.Command {
	var o api.BroadcastOptions
	cmd := &cobra.Command{
		Use:   "broadcast MESSAGE | --file PATH | --lines",
		Short: "Send a message to every member",
		Long: "Send a message to every member.\n\nThe command succeeds once the message is on this member's disk (signed),\n" +
			"certified by the replicas (reliable) or committed (ordered).",
		Example: "  peerctl broadcast hello\n  peerctl broadcast --guarantee ordered --topic deploy --wait --file release.tar\n" +
			"  tail -f app.log | peerctl broadcast --lines",
		ValidArgsFunction: cobra.NoFileCompletions,
		Args: func(cmd *cobra.Command, args []string) error {
			if other := o.Lines || cmd.Flags().Changed("file"); len(args) > 1 || other == (len(args) == 1) {
				return errors.New("give one message (in quotes, if it has spaces), or --file, or --lines")
			}
			return nil
		},
	}
	flags := cmd.Flags()
	flags.StringVar((*string)(&o.Guarantee), "guarantee", string(node.Signed), "signed, reliable or ordered")
	flags.StringVar(&o.Topic, "topic", "", "a label that readers can select by")
	file := flags.String("file", "-", "send this file, of up to 64 MiB; - is stdin")
	flags.BoolVar(&o.Lines, "lines", false, "send each line of stdin, or of --file, as a message")
	flags.BoolVar(&o.Wait, "wait", false, "also wait for receipts from the live members, and fail if any is missing")
	timeoutFlag(cmd, &o.Timeout, api.DefaultTimeout, "give up each wait for the cluster after this long; unless it is given, --wait goes on while a large payload spreads")
	choices(cmd, "guarantee", string(node.Signed), string(node.Reliable), string(node.Ordered))
	cmd.RunE = a.withClient(func(ctx context.Context, client *api.Client, args []string) error {
		if err := o.Check(); err != nil {
			return err
		}
		payload, done, err := openPayload(args, *file, o.Lines)
		if err != nil {
			return cli.Invalid(err)
		}
		sent, err := a.send(ctx, client, o, payload, !cmd.Flags().Changed("timeout"))
		done()
		if failure, ok := errors.AsType[*api.Error](err); ok && o.Lines {
			return fmt.Errorf("%w (the first %s had been accepted)", err, plural(failure.Accepted, "line"))
		} else if err != nil {
			return err
		}
		return a.showSent(sent)
	})
	return cmd
}

// send broadcasts. With --wait it shows the members' progress, and with extend it waits while they make any.
func (a *app) send(ctx context.Context, client *api.Client, o api.BroadcastOptions, payload io.Reader, extend bool) (api.Sent, error) {
	if !o.Wait {
		return client.Broadcast(ctx, o, payload)
	}
	watch := node.Watch{Extend: extend}
	if line := stderrLine(); line != nil && !a.json {
		defer line.erase()
		watch.Progress = line.draw
	}
	return client.BroadcastAndWatch(ctx, o, payload, watch)
}

// openPayload returns what to send, and a function to call when it has been.
func openPayload(args []string, path string, lines bool) (io.Reader, func(), error) {
	if len(args) == 1 {
		return strings.NewReader(args[0]), func() {}, nil
	}
	file := os.Stdin
	if path != "-" {
		var err error
		if file, err = os.Open(path); err != nil {
			return nil, nil, err
		}
	}
	info, err := file.Stat()
	switch {
	case err != nil:
		return nil, nil, err
	case info.IsDir():
		return nil, nil, fmt.Errorf("%s is a directory: pack it into one file first", path)
	case !info.Mode().IsRegular() || info.Size() < 4<<20:
		return struct{ io.Reader }{file}, func() {}, nil
	case !lines:
		err = node.CheckSize(info.Size())
	}
	draw, erase := progressBar("sending")
	return &measured{Reader: file, total: int(info.Size()), draw: draw}, erase, err
}

// measured reports how much of a file has been read.
type measured struct {
	io.Reader
	done, total int
	draw        func(done, total int)
}

func (m *measured) Read(p []byte) (int, error) {
	n, err := m.Reader.Read(p)
	m.done += n
	m.draw(m.done, m.total)
	return n, err
}

func (a *app) showSent(sent api.Sent) error {
	err := a.show(sent, func(t *table) {
		verb := map[node.Guarantee]string{node.Signed: "Accepted", node.Reliable: "Certified", node.Ordered: "Committed"}[sent.Guarantee]
		what := sent.ID
		if sent.Count != 1 {
			what = strings.TrimSuffix(plural(sent.Count, "message")+", up to "+sent.ID, ", up to ")
		}
		if sent.Position > 0 {
			what += fmt.Sprintf(" at position %d", sent.Position)
		}
		t.line("%s %s", verb, what)
		if sent.Receipts != nil {
			t.line("Delivered at %d of %s", len(sent.Received), plural(len(sent.Received)+len(sent.Missing), "other live member"))
		}
	})
	if err == nil && sent.Receipts != nil && len(sent.Missing) > 0 {
		return fmt.Errorf("no receipt from %s; the message is accepted, so do not send it again: repair brings it to members that return", list(sent.Missing))
	}
	return err
}
