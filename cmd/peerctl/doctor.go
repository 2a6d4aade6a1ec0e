package main

import (
	"context"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/peerd/peerd/api"
	"github.com/peerd/peerd/internal/core/errs"
	"github.com/peerd/peerd/internal/lab/doctor"
	"github.com/peerd/peerd/node"
)

func (a *app) doctor() *cobra.Command {
	return &cobra.Command{
		Use: "doctor", Short: "Explain why this member cannot join, or is degraded", Args: cobra.NoArgs,
		Long: "Explain why this member cannot join, or is degraded. It works while peerd is down too,\n" +
			"and exits 1 if it finds a problem. It cannot see the flags that peerd is started with.",
		RunE: a.withClient(func(ctx context.Context, client *api.Client, _ []string) error {
			findings, problems := a.examine(ctx, client), 0
			for _, f := range findings {
				if f.Level == node.Problem {
					problems++
				}
			}
			if err := a.show(findings, func(t *table) { printFindings(t, findings) }); err != nil || problems == 0 {
				return err
			}
			return fmt.Errorf("found %s", plural(problems, "problem"))
		}),
	}
}

func (a *app) examine(ctx context.Context, client *api.Client) (findings []node.Finding) {
	if home, err := a.home(); err == nil { // else the member is remote
		var running bool
		if findings, running = doctor.Examine(ctx, home, os.Environ()); !running {
			return findings
		}
	}
	ctx, cancel := context.WithTimeout(ctx, answerWithin)
	defer cancel()
	more, err := client.Diagnose(ctx)
	if err != nil {
		more = []node.Finding{{Check: "daemon", Level: node.Problem, Detail: "it does not answer; is it starting, or paused? " + errs.Explain(err)}}
	}
	return append(findings, more...)
}

func printFindings(t *table, findings []node.Finding) {
	for _, f := range findings {
		if f.Level == node.Problem {
			f.Level = strings.ToUpper(f.Level)
		}
		for line := range strings.SplitSeq(f.Detail, "\n") {
			t.row(f.Level, f.Check, line)
		}
	}
}
