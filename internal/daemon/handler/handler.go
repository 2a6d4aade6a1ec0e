// Package handler runs an operator's command on input that other members chose.
// No shell sees that input, and the command's time and output are bounded.
package handler

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"
)

const (
	maxStderrBytes = 2 << 10
	// lingerLimit is how long a process that the command left behind may hold its output open.
	lingerLimit = time.Second
)

// ErrTimeout marks a command that was killed for taking too long.
var ErrTimeout = errors.New("it was killed at its timeout")

// Command is one run of a program.
type Command struct {
	// Args starts with the program: a name in PATH, or a path from Dir.
	Args []string
	// Dir is absolute.
	Dir string
	// Env adds to the daemon's environment, whose PEERD_* variables are left out:
	// one of them may hold a token.
	Env     []string
	Timeout time.Duration
	// Input writes the standard input. If it fails, the command is killed before
	// it can take a part for the whole.
	Input func(io.Writer) error
	// MaxOutput is how many bytes of the standard output to keep.
	MaxOutput int
}

// Result is what a command left, whether or not it succeeded.
type Result struct {
	// ExitStatus is -1 if it did not start, or was killed.
	ExitStatus int
	Output     []byte
	Truncated  bool
}

// Find returns the path of a program, if it can be run.
func Find(dir, program string) (string, error) {
	if strings.Contains(program, "/") && !filepath.IsAbs(program) {
		var err error
		if program, err = filepath.Abs(filepath.Join(dir, program)); err != nil {
			return "", err
		}
	}
	return exec.LookPath(program)
}

// Run returns nil if the command exits with 0. When time is up or ctx ends, it
// kills the command's whole process group.
func (c Command) Run(ctx context.Context) (Result, error) {
	ctx, abort := context.WithCancelCause(ctx)
	defer abort(nil)
	ctx, cancel := context.WithTimeoutCause(ctx, c.Timeout, fmt.Errorf("%w of %v", ErrTimeout, c.Timeout.Round(time.Millisecond)))
	defer cancel()
	stdout, stderr := &head{limit: c.MaxOutput}, &head{limit: maxStderrBytes}
	cmd := exec.CommandContext(ctx, c.Args[0], c.Args[1:]...)
	cmd.Dir, cmd.Stdout, cmd.Stderr, cmd.WaitDelay = c.Dir, stdout, stderr, lingerLimit
	cmd.Env = append(slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "PEERD_") }), c.Env...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	stdin, err := cmd.StdinPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		return Result{ExitStatus: -1}, cmp.Or(context.Cause(ctx), err)
	}
	fed := make(chan struct{})
	go func() {
		defer close(fed)
		pipe := &pipe{Writer: stdin}
		if err := c.Input(pipe); err != nil && !pipe.broken {
			abort(err)
			return
		}
		_ = stdin.Close() // Wait may have closed it
	}()
	err = cmd.Wait()
	<-fed
	result := Result{cmd.ProcessState.ExitCode(), stdout.kept, stdout.truncated}
	switch complaint := strings.TrimSpace(string(stderr.kept)); {
	case result.ExitStatus == 0:
		return result, nil
	case ctx.Err() != nil:
		return result, context.Cause(ctx)
	case complaint != "":
		return result, fmt.Errorf("%w: %q", err, complaint)
	}
	return result, err
}

// pipe tells a command that stopped reading, which it may, from input that failed.
type pipe struct {
	io.Writer
	broken bool
}

func (p *pipe) Write(data []byte) (int, error) {
	n, err := p.Writer.Write(data)
	p.broken = p.broken || err != nil
	return n, err
}

// head keeps the first bytes written to it.
type head struct {
	limit     int
	kept      []byte
	truncated bool
}

func (h *head) Write(data []byte) (int, error) {
	room := min(len(data), h.limit-len(h.kept))
	h.kept, h.truncated = append(h.kept, data[:room]...), h.truncated || room < len(data)
	return len(data), nil
}
