package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
)

// report is what one run of `go test -json` said, by top-level test.
type report struct {
	// last is a test's last action: "run" until it ends in "pass", "fail" or "skip".
	last   map[string]string
	output map[string][]string
}

// parseReport returns an error if the tests did not compile, or ran out of time.
// The go command calls both a failure, but neither shows that a test saw the bug.
func parseReport(stream []byte) (*report, error) {
	r := &report{last: map[string]string{}, output: map[string][]string{}}
	var compiler strings.Builder
	for line := range bytes.Lines(stream) {
		var event struct{ Action, Test, Output string }
		if err := json.Unmarshal(line, &event); err != nil {
			return nil, fmt.Errorf("go test printed %q: %w", line, err)
		}
		switch event.Action {
		case "build-output":
			compiler.WriteString(event.Output)
		case "build-fail":
			return nil, fmt.Errorf("compile error:\n%s", strings.TrimSpace(compiler.String()))
		case "output":
			if strings.HasPrefix(event.Output, "panic: test timed out") {
				return nil, errors.New("the test timed out")
			}
			top, _, _ := strings.Cut(event.Test, "/")
			r.output[top] = append(r.output[top], event.Output)
		case "run", "pass", "fail", "skip":
			r.last[event.Test] = event.Action
		}
	}
	return r, nil
}

// failed returns an error unless the test ran to a pass or a failure of its own.
func (r *report) failed(test string) (bool, error) {
	switch r.last[test] {
	case "pass":
		return false, nil
	case "fail":
		return true, nil
	case "skip":
		return false, fmt.Errorf("%s was skipped", test)
	case "run":
		return false, fmt.Errorf("the process died during %s: %s", test, r.firstMessage(test))
	}
	return false, fmt.Errorf("unknown test: %s did not run", test)
}

// firstMessage is the start of what a test printed. It lets a reader see that the
// test failed for the intended reason.
func (r *report) firstMessage(test string) string {
	for _, line := range r.output[test] {
		if line = strings.TrimSpace(line); line != "" && !strings.HasPrefix(line, "=== ") && !strings.HasPrefix(line, "--- ") {
			return fmt.Sprintf("%.110s", line)
		}
	}
	return ""
}
