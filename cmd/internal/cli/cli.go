// Package cli holds what peerd and peerctl share: how they end.
package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/peerd/peerd/internal/core/errs"
	"github.com/peerd/peerd/internal/core/text"
	"github.com/peerd/peerd/internal/core/version"
	"github.com/peerd/peerd/node"
)

// Invalid marks err, if there is one, as bad input. That ends the program with status 2.
func Invalid(err error) error { return errs.Mark(node.ErrInvalid, err) }

// Invalidf is Invalid for a new error.
func Invalidf(format string, args ...any) error { return Invalid(fmt.Errorf(format, args...)) }

// Main runs root, and exits with 0, with 1 on failure, or with 2 on wrong usage or
// bad input. The first SIGINT or SIGTERM cancels the command's context; a second kills.
func Main(root *cobra.Command) {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop)
	root.Version, root.SilenceErrors, root.SilenceUsage = version.String(), true, true
	began := false
	root.PersistentPreRunE = func(cmd *cobra.Command, _ []string) error {
		if err := errors.Join(cmd.ValidateRequiredFlags(), cmd.ValidateFlagGroups()); err != nil {
			return err
		}
		began = true
		return nil
	}
	cmd, err := root.ExecuteContextC(ctx)
	if err == nil {
		return
	}
	if ctx.Err() != nil && errors.Is(err, context.Canceled) {
		err = errors.New("interrupted")
	}
	lines := strings.Split(strings.TrimSpace(strings.ReplaceAll(errs.Explain(err), "\t", "  ")), "\n")
	for i := range lines {
		lines[i] = text.Printable(lines[i])
	}
	fmt.Fprintf(os.Stderr, "%s: %s\n", root.Name(), strings.Join(lines, "\n"))
	if !began {
		fmt.Fprintf(os.Stderr, "Run `%s --help` for usage.\n", cmd.CommandPath())
	}
	if !began || errors.Is(err, node.ErrInvalid) {
		os.Exit(2)
	}
	os.Exit(1)
}
