package node

import (
	"errors"
	"fmt"

	"github.com/peerd/peerd/internal/daemon/home"
	"github.com/peerd/peerd/internal/daemon/store"
)

// The kinds of error that a Node's methods return, for errors.Is.
var (
	// ErrInvalid marks bad input: the same call will fail again.
	ErrInvalid = errors.New("invalid input")
	// ErrTooLarge marks a payload over MaxPayload. It is also ErrInvalid.
	ErrTooLarge = fmt.Errorf("too large: %w", ErrInvalid)
	// ErrNotFound marks a message or record that this member cannot find.
	ErrNotFound = errors.New("not found")
	// ErrDenied marks what this member has no right or no key to do.
	ErrDenied = errors.New("denied")
	// ErrTimeout marks a call that gave up waiting. What it began may yet happen.
	ErrTimeout = errors.New("timed out")
	// ErrNoCluster marks a home with no member in it, and no token to make one.
	ErrNoCluster = home.ErrNoMember
	// ErrDamaged marks the Err of a node that stopped because it found its data
	// damaged. Close it and Start it again, and it heals from its neighbors.
	ErrDamaged = store.ErrDamaged
	// ErrStopped marks a call on a node that is closed.
	ErrStopped = errors.New("peerd is shutting down")
)

// kindError gives an error a kind without changing what it says.
type kindError struct {
	error
	kind error
}

func (e kindError) Unwrap() []error { return []error{e.error, e.kind} }

// as marks err, if there is one, as being of the given kind.
func as(kind, err error) error {
	if err == nil {
		return nil
	}
	return kindError{err, kind}
}

func errorf(kind error, format string, args ...any) error {
	return as(kind, fmt.Errorf(format, args...))
}
