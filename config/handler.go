package config

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/peerd/peerd/internal/core/payload/bounds"
	"github.com/peerd/peerd/internal/core/setting"
)

// The events that a Handler can be for.
const (
	OnDelivery = "delivery"
	OnMember   = "member"
	OnQuery    = "query"
)

const (
	maxHandlers           = 64
	defaultHandlerTimeout = 30 * time.Second
)

// Handler is one [[handlers]] table: a command to run on an event.
type Handler struct {
	Name     string   `toml:"name" doc:"What queries and the log call it. Its progress is kept under this name."`
	Event    string   `toml:"event" doc:"delivery, member or query."`
	Command  []string `toml:"command" doc:"The program and its arguments. It runs in the home, with no shell."`
	Topic    *string  `toml:"topic,omitempty" doc:"For deliveries: only this topic. Left out, every topic."`
	Timeout  Duration `toml:"timeout,omitempty" doc:"How long one run may take. Left out, 30s."`
	Attempts int      `toml:"attempts,omitempty" doc:"Runs before a failing event is skipped. Left out, it is never skipped."`
}

// Limit is how long one run may take.
func (h Handler) Limit() time.Duration {
	return cmp.Or(time.Duration(h.Timeout), defaultHandlerTimeout)
}

func checkHandlers(handlers []Handler) error {
	if len(handlers) > maxHandlers {
		return fmt.Errorf("a member has at most %d, not %d", maxHandlers, len(handlers))
	}
	for i, h := range handlers {
		if err := setting.CheckHandlerName(h.Name); err != nil {
			return fmt.Errorf("number %d: %w", i+1, err)
		}
		if slices.ContainsFunc(handlers[:i], func(other Handler) bool { return other.Name == h.Name }) {
			return fmt.Errorf("two are called %q", h.Name)
		}
		if err := h.check(); err != nil {
			return fmt.Errorf("%s: %w", h.Name, err)
		}
	}
	return nil
}

func (h Handler) check() error {
	switch err := oneOf(h.Event, OnDelivery, OnMember, OnQuery); {
	case err != nil:
		return fmt.Errorf("the event %w", err)
	case len(h.Command) == 0 || h.Command[0] == "" || strings.Contains(strings.Join(h.Command, ""), "\x00"):
		return errors.New(`command must list a program and its arguments, as in ["logger", "-t", "peerd"]`)
	case h.Limit() < time.Millisecond: // TOML takes a bare number for nanoseconds
		return errors.New(`timeout must be a duration in quotes, such as "30s", and at least 1ms`)
	case h.Attempts < 0:
		return errors.New("attempts cannot be negative")
	case h.Event == OnQuery && h.Attempts > 1:
		return errors.New("a query is never run again, so attempts does not apply")
	case h.Topic == nil:
		return nil
	case h.Event != OnDelivery:
		return errors.New("only deliveries have a topic")
	}
	return bounds.CheckTopic(*h.Topic)
}
