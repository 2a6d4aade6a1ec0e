package handler

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

func command(t *testing.T, input string, args ...string) Command {
	return Command{Args: args, Dir: t.TempDir(), Timeout: time.Minute, MaxOutput: 64, Input: func(w io.Writer) error {
		_, err := io.WriteString(w, input)
		return err
	}}
}

func TestRun(t *testing.T) {
	t.Setenv("PEERD_TOKEN", "secret")
	large := strings.Repeat("x", 1<<20)
	for name, c := range map[string]struct {
		Command
		output, problem string
		status          int
	}{
		"no shell":         {Command: command(t, "", "echo", "$HOME;", "`id`"), output: "$HOME; `id`\n"},
		"bounded output":   {Command: command(t, large, "cat"), output: large[:64]},
		"input left alone": {Command: command(t, large, "true")},
		"no token":         {Command: command(t, "", "printenv", "PEERD_TOKEN"), status: 1, problem: "exit status 1"},
		"complaint":        {Command: command(t, "", "sh", "-c", "echo oh >&2; exit 3"), status: 3, problem: `"oh"`},
		"no program":       {Command: command(t, "", "./absent"), status: -1, problem: "no such file"},
	} {
		got, err := c.Run(t.Context())
		if string(got.Output) != c.output || got.ExitStatus != c.status || got.Truncated != (len(c.output) == 64) ||
			(err == nil) != (c.problem == "") || err != nil && !strings.Contains(err.Error(), c.problem) {
			t.Errorf("%s: %+v, %v", name, got, err)
		}
	}
}

func TestATimeoutKillsACommandThatDoesNotRead(t *testing.T) {
	c := command(t, strings.Repeat("x", 1<<20), "sh", "-c", "sleep 600 & wait")
	c.Timeout = 50 * time.Millisecond
	if got, err := c.Run(t.Context()); !errors.Is(err, ErrTimeout) || got.ExitStatus != -1 {
		t.Errorf("%+v, %v", got, err)
	}
}

func TestACommandNeverTakesAPartForTheWhole(t *testing.T) {
	damaged := errors.New("damaged")
	c := command(t, "", "sh", "-c", "cat && touch done")
	c.Input = func(w io.Writer) error {
		_, _ = io.WriteString(w, "a part")
		return damaged
	}
	_, err := c.Run(t.Context())
	if _, absent := os.Stat(filepath.Join(c.Dir, "done")); !errors.Is(err, damaged) || absent == nil {
		t.Errorf("the run gave %v, and its mark %v", err, absent)
	}
}
