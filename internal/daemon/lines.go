package daemon

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/peerd/peerd/client"
	"github.com/peerd/peerd/internal/core/batch"
	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/text"
)

// maxPendingBatches is how many batches of lines may await acceptance.
const maxPendingBatches = 64

// BroadcastLines sends each line of r as a message. One goroutine reads and submits batches
// of lines, while the caller's waits for their acceptance in order.
func (sender *Sender) BroadcastLines(ctx context.Context, o client.Options, r io.Reader, timeout time.Duration) (client.Accepted, error) {
	g, err := parse(o)
	if err != nil {
		return client.Accepted{}, err
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	s := &lineSender{sender: sender, options: o, timeout: timeout, pending: make(chan *Pending, maxPendingBatches)}
	go func() {
		defer close(s.pending)
		s.err = s.send(ctx, bufio.NewReaderSize(text.NewReader(r), payload.MaxInlineBytes+len("\r\n")))
	}()
	total := client.Accepted{Guarantee: client.Guarantee(g.String())}
	for {
		select {
		case p, more := <-s.pending:
			if !more {
				return total, s.err
			}
			accepted, err := s.wait(ctx, p)
			if err != nil {
				return total, err
			}
			accepted.Count += total.Count
			total = accepted
		case <-ctx.Done():
			return total, Ended(ctx)
		case <-sender.Done():
			return total, sender.Err()
		}
	}
}

type lineSender struct {
	sender  *Sender
	options client.Options
	timeout time.Duration
	pending chan *Pending
	err     error

	lines batch.Builder
}

// wait waits for a batch to be accepted, but does not withdraw it at the timeout: a later
// batch might still go through, and that would leave a hole in the lines.
func (s *lineSender) wait(ctx context.Context, p *Pending) (client.Accepted, error) {
	ctx, cancel := context.WithTimeout(ctx, s.timeout)
	defer cancel()
	select {
	case <-p.call.done:
	case <-s.sender.Done():
	case <-ctx.Done():
		return client.Accepted{}, p.explain(Ended(ctx))
	}
	return p.Wait(ctx)
}

func (s *lineSender) send(ctx context.Context, r *bufio.Reader) error {
	for {
		line, err := r.ReadSlice('\n')
		switch {
		case errors.Is(err, bufio.ErrBufferFull) || len(trimEnd(line)) > payload.MaxInlineBytes:
			err = s.sendLong(ctx, line, err, r)
		case err == nil || errors.Is(err, io.EOF) && len(line) > 0:
			s.lines.Add(payload.Message{Topic: s.options.Topic, Data: trimEnd(line)})
		case !errors.Is(err, io.EOF):
			err = fmt.Errorf("reading the lines: %w", err)
		}
		if errors.Is(err, io.EOF) {
			return s.flush(ctx)
		} else if err != nil {
			return errors.Join(err, s.flush(ctx))
		}
		// Send before a read that could block, and before the body could overflow.
		buffered, _ := r.Peek(r.Buffered())
		if bytes.IndexByte(buffered, '\n') < 0 || !s.lines.HasRoom(payload.MaxBodyBytes/2, 1) {
			if err := s.flush(ctx); err != nil {
				return err
			}
		}
	}
}

func trimEnd(line []byte) []byte {
	if line, ended := bytes.CutSuffix(line, []byte("\n")); ended {
		return bytes.TrimSuffix(line, []byte("\r"))
	}
	return line
}

func (s *lineSender) flush(ctx context.Context) error {
	if s.lines.Count == 0 {
		return nil
	}
	body, count := s.lines.Body, s.lines.Count
	s.lines = batch.Builder{}
	return s.submit(ctx, func(ctx context.Context) (*Pending, error) { return s.sender.submitBody(ctx, s.options, body, count) })
}

// sendLong streams the line that begins with start.
func (s *lineSender) sendLong(ctx context.Context, start []byte, readErr error, r *bufio.Reader) error {
	if err := s.flush(ctx); err != nil {
		return err
	}
	line := &longLine{r: r}
	line.take(start, readErr)
	return s.submit(ctx, func(ctx context.Context) (*Pending, error) {
		return s.sender.SubmitFrom(ctx, s.options, line, s.timeout)
	})
}

func (s *lineSender) submit(ctx context.Context, submit func(context.Context) (*Pending, error)) error {
	limited, cancel := context.WithTimeout(ctx, s.timeout)
	defer cancel()
	p, err := submit(limited)
	if err != nil {
		return err
	}
	select {
	case s.pending <- p:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// longLine reads the rest of one line, without its end.
type longLine struct {
	r    *bufio.Reader
	part []byte
	err  error
}

func (l *longLine) take(part []byte, err error) {
	switch {
	case bytes.HasSuffix(part, []byte("\n")):
		l.part, l.err = trimEnd(part), io.EOF
	case !errors.Is(err, bufio.ErrBufferFull):
		l.part, l.err = part, err
	case bytes.HasSuffix(part, []byte("\r")): // it may be half of the line's end
		l.part, l.err = part[:len(part)-1], l.r.UnreadByte()
	default:
		l.part = part
	}
}

func (l *longLine) Read(p []byte) (int, error) {
	for len(l.part) == 0 {
		if l.err != nil {
			return 0, l.err
		}
		l.take(l.r.ReadSlice('\n'))
	}
	n := copy(p, l.part)
	l.part = l.part[n:]
	return n, nil
}
