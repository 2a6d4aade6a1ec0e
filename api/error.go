package api

import (
	"context"
	"errors"
	"fmt"
	"net/http"

	"github.com/peerd/peerd/internal/core/errs"
	"github.com/peerd/peerd/node"
)

// Error is the body of a response that is not 200. A Client's errors.Is matches
// it with node.ErrInvalid, node.ErrTimeout and the other kinds.
type Error struct {
	Message string `json:"error"`
	// Kind is invalid, too_large, not_found, unauthorized, denied, timeout, stopped, unready or empty.
	Kind string `json:"kind,omitempty"`
	// Accepted counts the lines, from the first, that a broadcast had got through.
	Accepted int `json:"accepted,omitempty"`
	// Reasons lists what keeps a member from being ready.
	Reasons []string `json:"reasons,omitempty"`
}

type kind struct {
	name   string
	err    error
	status int
}

// kinds lists the narrower before the wider.
func kinds() []kind {
	return []kind{
		{"too_large", node.ErrTooLarge, http.StatusRequestEntityTooLarge},
		{"invalid", node.ErrInvalid, http.StatusBadRequest},
		{"not_found", node.ErrNotFound, http.StatusNotFound},
		{"unauthorized", ErrUnauthorized, http.StatusUnauthorized},
		{"denied", node.ErrDenied, http.StatusForbidden},
		{"timeout", node.ErrTimeout, http.StatusGatewayTimeout},
		{"stopped", node.ErrStopped, http.StatusServiceUnavailable},
		{"unready", ErrUnready, http.StatusServiceUnavailable},
	}
}

func (e *Error) Error() string { return e.Message }

func (e *Error) Unwrap() error { return e.kind().err }

func (e *Error) status() int { return e.kind().status }

func (e *Error) kind() kind {
	for _, k := range kinds() {
		if k.name == e.Kind {
			return k
		}
	}
	return kind{status: http.StatusInternalServerError}
}

func invalid(format string, args ...any) error {
	return &Error{Message: fmt.Sprintf(format, args...), Kind: "invalid"}
}

// describe turns the error of the request with the given context into a response.
func describe(ctx context.Context, err error) *Error {
	if e, ok := errors.AsType[*Error](err); ok {
		return e
	}
	if errors.Is(err, context.Canceled) && ctx.Err() != nil {
		err = context.Cause(ctx)
	}
	for _, k := range kinds() {
		if errors.Is(err, k.err) {
			return &Error{Message: errs.Explain(err), Kind: k.name}
		}
	}
	return &Error{Message: errs.Explain(err)}
}
