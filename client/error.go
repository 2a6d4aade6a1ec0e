package client

import (
	"errors"
	"fmt"

	"github.com/peerd/peerd/internal/core/errs"
)

// The kinds of error, for errors.Is. A Client and a node.Node return the same ones.
var (
	// ErrInvalid marks bad input: the same call will fail again.
	ErrInvalid = errors.New("invalid input")
	// ErrTooLarge marks a payload over MaxPayload. It is also ErrInvalid.
	ErrTooLarge = fmt.Errorf("too large: %w", ErrInvalid)
	// ErrNotFound marks a message or record that the member cannot find.
	ErrNotFound = errors.New("not found")
	// ErrDenied marks what the member has no right or no key to do.
	ErrDenied = errors.New("denied")
	// ErrTimeout marks a call that gave up waiting. What it began may yet happen.
	ErrTimeout = errors.New("timed out")
	// ErrStopped marks a call on a member that is closed, or is closing.
	ErrStopped = errors.New("peerd is shutting down")
)

// The kinds of error that only a Client returns.
var (
	// ErrNotRunning says that no daemon answers in the home.
	ErrNotRunning = errors.New("no peerd is running")
	// ErrUnauthorized marks a request to the TCP listener without a valid token.
	ErrUnauthorized = errors.New("unauthorized")
	// ErrUnready marks the error of Ready for a member that runs, but cannot give the guarantee.
	ErrUnready = errors.New("not ready")
)

// Error is the body of a response that is not 200. errors.Is matches it with ErrInvalid,
// ErrTimeout and the other kinds.
type Error struct {
	// Message says what went wrong. In the response it ends with the Hint, for programs
	// that print nothing else. A Client takes that end off.
	Message string `json:"error"`
	// Kind is invalid, too_large, not_found, unauthorized, denied, timeout, stopped, unready or empty.
	Kind string `json:"kind,omitempty"`
	// Accepted counts the lines, from the first, that a broadcast had got through.
	Accepted int `json:"accepted,omitempty"`
	// Reasons lists what keeps a member from being ready.
	Reasons []string `json:"reasons,omitempty"`
	// Hint, if not empty, is the next step for someone at the command line.
	Hint string `json:"hint,omitempty"`
}

func (e *Error) Error() string { return e.Message }

// Unwrap returns the error that Kind names, or nil.
func (e *Error) Unwrap() error {
	return map[string]error{
		"invalid": ErrInvalid, "too_large": ErrTooLarge, "not_found": ErrNotFound, "unauthorized": ErrUnauthorized,
		"denied": ErrDenied, "timeout": ErrTimeout, "stopped": ErrStopped, "unready": ErrUnready,
	}[e.Kind]
}

// NextStep returns the Hint. The errors of package node that have a hint have this method too.
func (e *Error) NextStep() string { return e.Hint }

func (e *Error) withoutHint() *Error {
	e.Message = errs.WithoutHint(e.Message, e.Hint)
	return e
}
