package main

import (
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A change to the product that strands an entry shows here, without a run of the list.
func TestEveryEntryMatchesItsFileAndNamesATest(t *testing.T) {
	lists, err := filepath.Glob("*.toml")
	if must(t, err); len(lists) == 0 {
		t.Fatal("there is no list")
	}
	for _, list := range lists {
		mutants, err := load(list)
		must(t, err)
		for _, m := range mutants {
			if _, err := m.mutate(".."); err != nil {
				t.Errorf("%s, %s: %v", list, m.Name, err)
			}
			if !declares(t, filepath.Join("..", m.Package), m.Test) {
				t.Errorf("%s, %s: %s has no %s", list, m.Name, m.Package, m.Test)
			}
		}
	}
}

func declares(t *testing.T, dir, test string) bool {
	files, err := filepath.Glob(filepath.Join(dir, "*_test.go"))
	must(t, err)
	for _, file := range files {
		text, err := os.ReadFile(file)
		if must(t, err); strings.Contains(string(text), "\nfunc "+test+"(") {
			return true
		}
	}
	return false
}

// toyModule returns a runner for a module whose one test wants Sum to be 3.
func toyModule(t *testing.T) runner {
	root := t.TempDir()
	for name, text := range map[string]string{
		"go.mod": "module toy\n",
		"toy.go": "package toy\nfunc Sum() int { return 1 + 2 }\n",
		"toy_test.go": `package toy
import ("os"; "testing")
func TestSum(t *testing.T) { if Sum() != 3 || os.Getenv("TOY") != "" { t.Error("wrong sum") } }`,
	} {
		must(t, os.WriteFile(filepath.Join(root, name), []byte(text), 0o600))
	}
	return runner{root: root, timeout: time.Minute}
}

func TestOnlyAFailureOfTheNamedTestKills(t *testing.T) {
	r := toyModule(t)
	for _, c := range []struct {
		test   string
		edits  []edit
		want   verdict
		reason string
	}{
		{"TestSum", []edit{{"toy.go", "1", "5"}}, killed, "wrong sum"},
		{"TestSum", []edit{{"toy.go", "1", "0"}, {"toy.go", "2", "3"}}, survived, "passes"},
		{"TestSum", []edit{{"toy.go", "1", "x"}}, broken, "compile error"},
		{"TestSum", []edit{{"toy.go", "7", "5"}}, broken, "stale pattern"},
		{"TestSum", []edit{{"toy.go", "t", "5"}}, broken, "stale pattern"},
		{"TestSu", []edit{{"toy.go", "1", "5"}}, broken, "unknown test"},
	} {
		got, reason := r.try(t.Context(), mutant{Package: ".", Test: c.test, Edits: c.edits})
		if got != c.want || !strings.Contains(reason, c.reason) {
			t.Errorf("%s with %v: %s, %s; want %s, %s", c.test, c.edits, got, reason, c.want, c.reason)
		}
	}
	r.timeout = 100 * time.Millisecond
	endless := mutant{Package: ".", Test: "TestSum", File: "toy.go", Old: "return 1 + 2", New: "for {}"}
	if got, reason := r.try(t.Context(), endless); got != broken || !strings.Contains(reason, "timed out") {
		t.Errorf("an endless loop: %s, %s", got, reason)
	}
}

func TestASurvivorOrATestThatAlwaysFailsFailsTheRun(t *testing.T) {
	r := toyModule(t)
	for want, m := range map[string]mutant{
		"not every mutant":   {Package: ".", Test: "TestSum", File: "toy.go", Old: "1 + 2", New: "3"},
		"without any mutant": {Package: ".", Test: "TestSum", File: "toy.go", Old: "1", New: "5", Env: map[string]string{"TOY": "1"}},
	} {
		if err := r.run(t.Context(), io.Discard, []mutant{m}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestAListTakesFurtherEditsAndRefusesMistakes(t *testing.T) {
	const entry = "[[mutant]]\nname = 'a'\npackage = 'p'\ntest = 'TestA'\nfile = 'f'\nold = 'o'\nnew = 'n'\n"
	read := func(text string, patterns ...string) ([]mutant, error) {
		path := filepath.Join(t.TempDir(), "list.toml")
		must(t, os.WriteFile(path, []byte(text), 0o600))
		return choose(path, patterns)
	}
	mutants, err := read(entry + "env = { RUNS = '9' }\n[[mutant.edit]]\nfile = 'g'\nold = 'o'\nnew = ''\n")
	if must(t, err); len(mutants[0].edits()) != 2 || mutants[0].Env["RUNS"] != "9" {
		t.Errorf("got %+v", mutants)
	}
	for _, text := range []string{"", entry + entry, entry + "neww = 'n'\n", "[[mutant]]\nname = 'a'\n"} {
		if _, err := read(text); err == nil {
			t.Errorf("%q was taken for a list", text)
		}
	}
	if _, err := read(entry, "b"); err == nil {
		t.Error("a pattern that matches no name was taken")
	}
}
