// Mutants shows that the tests catch bugs in the code that safety rests on.
//
// A mutant is a small deliberate bug, together with the test that must fail on it.
// The lists are the TOML files in this directory. Each bug is compiled in through
// `go test -overlay`, so the source tree is never changed.
//
// Run it from the root of the repository:
//
//	go run ./mutants [-list FILE] [-timeout DURATION] [REGEXP of names]
//
// It exits with status 1 unless the named tests pass as they are, and each fails
// on its mutant.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"regexp"
	"slices"
	"time"
)

func main() {
	list := flag.String("list", "mutants/directed.toml", "the `file` that lists the mutants")
	timeout := flag.Duration("timeout", 2*time.Minute, "the limit on each run of a test binary")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	mutants, err := choose(*list, flag.Args())
	if err == nil {
		err = runner{root: ".", timeout: *timeout}.run(ctx, os.Stdout, mutants)
	}
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "mutants:", err)
		os.Exit(1)
	}
}

// choose returns the mutants of a list whose names match the pattern, if one is given.
func choose(list string, patterns []string) ([]mutant, error) {
	if len(patterns) > 1 {
		return nil, errors.New("give the flags first, and then at most one regexp of names")
	}
	mutants, err := load(list)
	if err != nil || len(patterns) == 0 {
		return mutants, err
	}
	pattern, err := regexp.Compile(patterns[0])
	if err != nil {
		return nil, err
	}
	mutants = slices.DeleteFunc(mutants, func(m mutant) bool { return !pattern.MatchString(m.Name) })
	if len(mutants) == 0 {
		return nil, fmt.Errorf("no name in %s matches %q", list, pattern)
	}
	return mutants, nil
}

// run tries the mutants in turn, and prints a line for each and a summary.
func (r runner) run(ctx context.Context, w io.Writer, mutants []mutant) error {
	began := time.Now()
	if err := r.checkUnmutated(ctx, mutants); err != nil {
		return err
	}
	counts := map[verdict]int{}
	for _, m := range mutants {
		verdict, detail := r.try(ctx, m)
		if err := ctx.Err(); err != nil {
			return err
		}
		counts[verdict]++
		fmt.Fprintf(w, "%-8s  %-48s  %s\n", verdict, m.Name, detail)
	}
	fmt.Fprintf(w, "%d mutants in %v: %d killed, %d survived, %d in error\n",
		len(mutants), time.Since(began).Round(time.Second), counts[killed], counts[survived], counts[broken])
	if counts[killed] < len(mutants) {
		return errors.New("not every mutant was killed")
	}
	return nil
}
