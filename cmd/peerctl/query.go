package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/peerd/peerd/api"
	"github.com/peerd/peerd/node"
)

func (a *app) query() *cobra.Command {
	var q node.Query
	cmd := &cobra.Command{
		Use: "query HANDLER [PAYLOAD]", Short: "Run a handler on every member, and collect the signed answers",
		Long: "Run a query handler on every member, and collect the signed answers. A PAYLOAD of -\n" +
			"is read from stdin. It exits 1 if a member is missing, a handler fails, or nobody has it.",
		Example: "  peerctl query uptime --tag role=web", Args: cobra.RangeArgs(1, 2), ValidArgsFunction: cobra.NoFileCompletions,
	}
	tags := cmd.Flags().StringArray("tag", nil, "ask only members with this `KEY=VALUE` (repeatable)")
	timeoutFlag(cmd, &q.Timeout, 10*time.Second, "how long to wait for answers")
	cmd.RunE = a.withClient(func(ctx context.Context, client *api.Client, args []string) (err error) {
		if q.Tags, err = api.ParseTags(*tags); err != nil {
			return err
		}
		if q.Handler, q.Payload = args[0], []byte(strings.Join(args[1:], "")); string(q.Payload) == "-" {
			if q.Payload, err = io.ReadAll(io.LimitReader(os.Stdin, node.MaxQueryPayload+1)); err != nil {
				return err
			}
		}
		all, err := client.Query(ctx, q)
		if err != nil {
			return err
		}
		return errors.Join(a.show(all, func(t *table) { printAnswers(t, all) }), judgeAnswers(all))
	})
	return cmd
}

func printAnswers(t *table, all node.Answers) {
	t.row("MEMBER", "OUTCOME", "ANSWER")
	for _, answer := range all.Answers {
		name, outcome, output := answer.Member, answer.Outcome, strings.TrimRight(answer.Text, "\r\n")
		if answer.ExitStatus > 0 {
			outcome += fmt.Sprintf(" (%d)", answer.ExitStatus)
		}
		if answer.Data != nil {
			output = fmt.Sprintf("[%s, not text: use --json]", humanBytes(int64(len(answer.Data))))
		}
		if answer.Truncated {
			output += "\n[cut short]"
		}
		for line := range strings.SplitSeq(output, "\n") {
			t.row(name, outcome, cmp.Or(line, "-"))
			name, outcome = "", ""
		}
	}
	for _, name := range all.Missing {
		t.row(name, "missing", "-")
	}
}

func judgeAnswers(all node.Answers) (err error) {
	var failed []string
	ran := false
	for _, answer := range all.Answers {
		ran = ran || answer.Outcome != "no_handler"
		if answer.Outcome != "ok" && answer.Outcome != "no_handler" {
			failed = append(failed, answer.Member)
		}
	}
	if len(failed) > 0 {
		err = fmt.Errorf("the handler failed at %s: the log there says why", list(failed))
	}
	if len(all.Missing) > 0 {
		return errors.Join(err, fmt.Errorf("no answer from %s", list(all.Missing)))
	} else if !ran {
		return fmt.Errorf("no member has a query handler called %q: add it to [[handlers]] in config.toml", all.Handler)
	}
	return err
}
