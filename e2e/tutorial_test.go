package e2e

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/peerd/peerd/internal/lab/localcluster"
)

var (
	// tutorialStep is a block of commands, and the output that the page shows for it, if any.
	tutorialStep = regexp.MustCompile("(?s)```sh\n(.*?)```\n(?:\n```text\n(.*?)```)?")
	// changesSomething tells the steps that run once from those that only look. Those are
	// repeated until they show what the page does, since a test is quicker than a reader.
	changesSomething = regexp.MustCompile(`broadcast|peerctl cluster|revoke|fetch|kill`)
	// differsEachRun matches stream names, times of day and durations.
	differsEachRun = regexp.MustCompile(`[0-9a-f]{32}|[A-Z][a-z]{2} \d+ \d\d:\d\d:\d\d|after [\d.]+m?s`)
	blanks         = regexp.MustCompile(`[ \t]+`)
)

func TestTheTutorialRunsAsWritten(t *testing.T) {
	page, err := os.ReadFile("../docs/tutorial.md")
	check(t, err)
	home := t.TempDir()
	check(t, os.Symlink(bin, filepath.Join(home, "bin")))
	t.Cleanup(func() {
		if left, err := localcluster.Open(filepath.Join(home, "peerd-tutorial", "cluster")); err == nil {
			check(t, left.Stop(true, left.Names...))
			reportLogs(t, left)
			t.Error("the tutorial did not get to remove its cluster")
		}
	})
	steps := tutorialStep.FindAllStringSubmatch(string(page), -1)
	if len(steps) < 2 || steps[0][1] != "make build\n" {
		t.Fatal("the tutorial does not begin with `make build`, which this test has done in its own way")
	}
	shell := startShell(t, home)
	for _, step := range steps[1:] {
		commands, shown := step[1], step[2]
		eventually(t, func() error {
			output, err := shell(commands)
			if err == nil && shown != "" && !outputPattern(shown).MatchString(normalized(output)) {
				err = fmt.Errorf("the page shows:\n%s", shown)
			}
			if err != nil {
				err = fmt.Errorf("\n%sprinted:\n%s%w", commands, output, err)
			}
			if changesSomething.MatchString(commands) {
				check(t, err)
			}
			return err
		})
	}
}

// normalized hides what differs from run to run, and the widths of columns.
func normalized(output string) string {
	return differsEachRun.ReplaceAllString(blanks.ReplaceAllString(output, " "), "*")
}

// outputPattern matches all of an output. A line of … stands for any lines, and … within a line for any part of it.
func outputPattern(shown string) *regexp.Regexp {
	pattern := ""
	for line := range strings.Lines(regexp.QuoteMeta(normalized(shown))) {
		if line == "…\n" {
			pattern += `(.*\n)*`
		} else {
			pattern += strings.ReplaceAll(line, "…", ".*")
		}
	}
	return regexp.MustCompile("^" + pattern + "$")
}

// startShell returns a function that runs commands in one lasting shell. It fails if any of them does.
func startShell(t *testing.T, home string) func(commands string) (string, error) {
	cmd := exec.CommandContext(t.Context(), "bash")
	cmd.Dir, cmd.Env = home, []string{"PATH=" + os.Getenv("PATH"), "HOME=" + home}
	stdin, err := cmd.StdinPipe()
	check(t, err)
	stdout, err := cmd.StdoutPipe()
	check(t, err)
	check(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() })
	lines := bufio.NewScanner(stdout)
	return func(commands string) (output string, err error) {
		const end = "the step ends with status "
		_, err = io.WriteString(stdin, "failed=0; trap 'failed=$?' ERR; {\n"+commands+"} 2>&1 </dev/null; echo "+end+"$failed\n")
		check(t, err)
		for lines.Scan() {
			line, status, ended := strings.Cut(lines.Text(), end)
			switch {
			case !ended:
				output += line + "\n"
			case status != "0":
				return output + line, fmt.Errorf("exit status %s", status)
			default:
				return output + line, nil
			}
		}
		t.Fatalf("the shell ended in:\n%s%s", commands, output)
		return "", nil
	}
}
