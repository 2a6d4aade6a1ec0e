package main

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

// verdict is what became of a mutant.
type verdict string

const (
	killed   verdict = "killed"
	survived verdict = "SURVIVED"
	// broken means that the test gave no answer: the entry needs mending.
	broken verdict = "ERROR"
)

// runner runs the tests of the module at root.
type runner struct {
	root    string
	timeout time.Duration
}

// checkUnmutated demands that the mutants' tests pass on the code as it is, since a
// test that always fails would kill anything. Tests that can share a run do.
func (r runner) checkUnmutated(ctx context.Context, mutants []mutant) error {
	groups := map[string][]mutant{}
	for _, m := range mutants {
		key := fmt.Sprintf("%s %q", m.Package, m.environment())
		groups[key] = append(groups[key], m)
	}
	for _, key := range slices.Sorted(maps.Keys(groups)) {
		group := groups[key]
		var tests []string
		for _, m := range group {
			tests = append(tests, m.Test)
		}
		report, err := r.goTest(ctx, group[0], tests)
		if err != nil {
			return fmt.Errorf("without any mutant, in %s: %w", group[0].Package, err)
		}
		for _, m := range group {
			if failed, err := report.failed(m.Test); err != nil {
				return fmt.Errorf("without any mutant, in %s: %w", m.Package, err)
			} else if failed {
				return fmt.Errorf("without any mutant, %s fails:\n%s", m.Test, strings.Join(report.output[m.Test], ""))
			}
		}
	}
	return nil
}

// try runs m's test on the mutated code, and returns the verdict with its reason.
func (r runner) try(ctx context.Context, m mutant) (verdict, string) {
	report, err := r.testMutated(ctx, m)
	if err != nil {
		return broken, err.Error()
	}
	switch failed, err := report.failed(m.Test); {
	case err != nil:
		return broken, err.Error()
	case failed:
		return killed, m.Test + ": " + report.firstMessage(m.Test)
	}
	return survived, m.Test + " passes"
}

func (r runner) testMutated(ctx context.Context, m mutant) (*report, error) {
	files, err := m.mutate(r.root)
	if err != nil {
		return nil, err
	}
	dir, err := os.MkdirTemp("", "mutant")
	if err != nil {
		return nil, err
	}
	defer func() { _ = os.RemoveAll(dir) }()
	overlay, err := writeOverlay(dir, files)
	if err != nil {
		return nil, err
	}
	return r.goTest(ctx, m, []string{m.Test}, "-overlay="+overlay)
}

// writeOverlay puts the files in dir, with the index that makes the go command read
// them in place of the originals. It returns the path of that index.
func writeOverlay(dir string, files map[string]string) (string, error) {
	replace := map[string]string{}
	for path, text := range files {
		standIn := filepath.Join(dir, fmt.Sprintf("%d.go", len(replace)))
		if err := os.WriteFile(standIn, []byte(text), 0o600); err != nil {
			return "", err
		}
		replace[path] = standIn
	}
	index, err := json.Marshal(map[string]any{"Replace": replace})
	if err != nil {
		return "", err
	}
	path := filepath.Join(dir, "overlay.json")
	return path, os.WriteFile(path, index, 0o600)
}

// goTest runs tests in m's package and environment. A test that fails is no error.
func (r runner) goTest(ctx context.Context, m mutant, tests []string, flags ...string) (*report, error) {
	args := slices.Concat([]string{"test", "-json", "-vet=off", "-count=1", "-timeout=" + r.timeout.String()},
		flags, []string{"-run=^(" + strings.Join(tests, "|") + ")$", "./" + m.Package})
	var stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, cmp.Or(os.Getenv("GO"), "go"), args...)
	cmd.Dir, cmd.Stderr = r.root, &stderr
	cmd.Env = append(cmd.Environ(), m.environment()...)
	stdout, err := cmd.Output()
	if _, exited := errors.AsType[*exec.ExitError](err); err != nil && (!exited || len(stdout) == 0) {
		return nil, fmt.Errorf("go test: %w: %s", err, bytes.TrimSpace(stderr.Bytes()))
	}
	return parseReport(stdout)
}
