package api

import (
	"context"
	"errors"
	"fmt"
	"net/http"

	"github.com/peerd/peerd/internal/core/errs"
)

// kinds gives each kind of Error its HTTP status. The narrower comes before the wider.
var kinds = []struct {
	name   string
	status int
}{
	{"too_large", http.StatusRequestEntityTooLarge},
	{"invalid", http.StatusBadRequest},
	{"not_found", http.StatusNotFound},
	{"unauthorized", http.StatusUnauthorized},
	{"denied", http.StatusForbidden},
	{"timeout", http.StatusGatewayTimeout},
	{"stopped", http.StatusServiceUnavailable},
	{"unready", http.StatusServiceUnavailable},
}

func statusOf(e *Error) int {
	for _, k := range kinds {
		if k.name == e.Kind {
			return k.status
		}
	}
	return http.StatusInternalServerError
}

func invalid(format string, args ...any) error {
	return &Error{Message: fmt.Sprintf(format, args...), Kind: "invalid"}
}

// describe turns the error of the request with the given context into a response. The
// message ends with the hint, because a script or an older peerctl prints only the message.
func describe(ctx context.Context, err error) *Error {
	if e, ok := errors.AsType[*Error](err); ok {
		return e
	}
	if errors.Is(err, context.Canceled) && ctx.Err() != nil {
		err = context.Cause(ctx)
	}
	e := &Error{Message: errs.Explain(err), Hint: errs.Hint(err)}
	for _, k := range kinds {
		if e.Kind = k.name; errors.Is(err, e.Unwrap()) {
			return e
		}
	}
	e.Kind = ""
	return e
}
