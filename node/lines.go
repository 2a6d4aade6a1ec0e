package node

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/text"
)

// linesInFlight is how many batches of lines may await acceptance.
const linesInFlight = 64

// BroadcastLines sends each line of r as a message, in order, as the lines come.
// A line ends with LF or CRLF, which is not sent; an empty one is an empty message.
// Input that starts with a byte-order mark is converted to UTF-8.
//
// patience bounds each wait for the cluster, not the whole call. With an error, the
// result still counts the lines, from the first, that were accepted. The call may
// then return while a Read of r is under way; nothing more is sent.
func (n *Node) BroadcastLines(ctx context.Context, o Options, r io.Reader, patience time.Duration) (Accepted, error) {
	g, err := parse(o)
	if err != nil {
		return Accepted{}, err
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	s := &lineSender{node: n, options: o, patience: patience, pending: make(chan *Pending, linesInFlight)}
	go func() {
		defer close(s.pending)
		s.err = s.send(ctx, bufio.NewReaderSize(text.NewReader(r), payload.MaxInlineBytes+len("\r\n")))
	}()
	total := Accepted{Guarantee: Guarantee(g.String())}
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
			return total, ended(ctx)
		case <-n.Done():
			return total, n.Err()
		}
	}
}

type lineSender struct {
	node     *Node
	options  Options
	patience time.Duration
	pending  chan *Pending
	err      error

	body  []byte
	count int
}

// wait leaves a batch under way when it gives up on it. To withdraw it while a
// later one goes through would leave a hole in the lines.
func (s *lineSender) wait(ctx context.Context, p *Pending) (Accepted, error) {
	ctx, cancel := context.WithTimeout(ctx, s.patience)
	defer cancel()
	select {
	case <-p.call.done:
	case <-s.node.Done():
	case <-ctx.Done():
		return Accepted{}, p.explain(ended(ctx))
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
			s.body = payload.Append(s.body, payload.Message{Topic: s.options.Topic, Data: trimEnd(line)})
			s.count++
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
		if bytes.IndexByte(buffered, '\n') < 0 || len(s.body) > payload.MaxBodyBytes/2 || s.count == payload.MaxMessages {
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
	if s.count == 0 {
		return nil
	}
	body, count := s.body, s.count
	s.body, s.count = nil, 0
	return s.submit(ctx, func(ctx context.Context) (*Pending, error) { return s.node.submitBody(ctx, s.options, body, count) })
}

// sendLong streams the line that begins with start.
func (s *lineSender) sendLong(ctx context.Context, start []byte, readErr error, r *bufio.Reader) error {
	if err := s.flush(ctx); err != nil {
		return err
	}
	line := &longLine{r: r}
	line.take(start, readErr)
	return s.submit(ctx, func(ctx context.Context) (*Pending, error) {
		return s.node.SubmitFrom(ctx, s.options, line, s.patience)
	})
}

func (s *lineSender) submit(ctx context.Context, submit func(context.Context) (*Pending, error)) error {
	patient, cancel := context.WithTimeout(ctx, s.patience)
	defer cancel()
	p, err := submit(patient)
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
