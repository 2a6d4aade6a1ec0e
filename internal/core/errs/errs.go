// Package errs adds two things to an error without changing what it says: a kind, for
// errors.Is, and a hint.
//
// A hint is the next step for someone at the command line, such as a peerctl command to
// run. That is of no use to a program which imports this module, so no error's text has
// it. The programs peerd and peerctl print errors with Explain, which adds it.
package errs

import (
	"errors"
	"fmt"
	"strings"
)

type marked struct {
	error
	kind error
}

func (e marked) Unwrap() []error { return []error{e.error, e.kind} }

// Mark makes errors.Is match err with kind too. It returns nil if err is nil.
func Mark(kind, err error) error {
	if err == nil {
		return nil
	}
	return marked{err, kind}
}

// Errorf is fmt.Errorf for an error of the given kind.
func Errorf(kind error, format string, args ...any) error {
	return Mark(kind, fmt.Errorf(format, args...))
}

// Hinter is an error that may know the next step. An empty string means that it does not.
type Hinter interface {
	error
	NextStep() string
}

type hinted struct {
	error
	hint string
}

func (e hinted) Unwrap() error    { return e.error }
func (e hinted) NextStep() string { return e.hint }

// WithHint attaches a hint to err, which must not be nil.
func WithHint(err error, hint string) error { return hinted{err, hint} }

// Hint returns the hint of err or of an error that it wraps, or "".
func Hint(err error) string {
	if e, ok := errors.AsType[Hinter](err); ok {
		return e.NextStep()
	}
	return ""
}

// Explain is err's text followed by its hint, if it has one.
func Explain(err error) string {
	switch text, hint := err.Error(), Hint(err); {
	case hint == "":
		return text
	case strings.Contains(text, ": "):
		return text + "; " + hint
	default:
		return text + ": " + hint
	}
}

// WithoutHint undoes Explain: it returns the error's own text.
func WithoutHint(explained, hint string) string {
	if text, found := strings.CutSuffix(explained, " "+hint); found && hint != "" && text != "" {
		return text[:len(text)-1]
	}
	return explained
}
