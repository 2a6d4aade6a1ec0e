package stack_test

import (
	"go/ast"
	"go/parser"
	"go/token"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode"

	"github.com/peerd/peerd/broadcast"
	"github.com/peerd/peerd/config"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/daemon/stack"
	"github.com/peerd/peerd/internal/lab/sim"
)

const root = "../../.."

// machinePackages says where each machine's Step is. Overlay has three to choose from.
var machinePackages = map[string][]string{
	"Overlay":   {"expander", "debruijn", "internal/machine/fixed"},
	"Directory": {"internal/machine/directory"},
	"Courier":   {"broadcast/courier"},
	"Broadcast": {"broadcast"},
	"Transfer":  {"broadcast/transfer"},
	"Votes":     {"broadcast/votes"},
	"PBFT":      {"broadcast/pbft"},
	"Ledger":    {"debruijn/ledger"},
	"Agree":     {"broadcast/generals"},
	"Probe":     {"internal/machine/probe"},
	"Evidence":  {"broadcast/evidence"},
	"Query":     {"internal/machine/query"},
	"Ring":      {"internal/machine/ring"},
}

// driverPackage is where the daemon itself takes notes to Everyone.
const driverPackage = "internal/daemon"

// The drivers refuse a note to a machine that step's table does not list as its taker.
// This is the other half: a machine that the table lists has a case for the event.
func TestEveryEventIsTaken(t *testing.T) {
	cases := map[string]map[string]bool{"the driver": casesIn(t, driverPackage)}
	for machine, packages := range machinePackages {
		cases[machine] = casesIn(t, packages...)
	}
	table := declaredTakers(t)
	if !slices.Equal(table["Pulled"], []string{"Broadcast", "PBFT"}) {
		t.Fatalf("misread the table: %v", table)
	}
	for event, takers := range table {
		if slices.Contains(takers, "anyone") {
			if !slices.ContainsFunc(slices.Collect(maps.Values(cases)), func(c map[string]bool) bool { return c[event] }) {
				t.Errorf("nobody has a case for step.%s", event)
			}
			continue
		}
		for _, machine := range takers {
			if !cases[machine][event] {
				t.Errorf("step.%s goes to %s, which has no case for it", event, machine)
			}
		}
	}
}

func TestTheArchitecturePageShowsEveryEvent(t *testing.T) {
	page, err := os.ReadFile(filepath.Join(root, "docs/architecture.md"))
	if err != nil {
		t.Fatal(err)
	}
	_, section, _ := strings.Cut(string(page), "## Who tells whom")
	section, _, _ = strings.Cut(section, "\n## ")
	words := strings.FieldsFunc(section, func(r rune) bool { return !unicode.IsLetter(r) })
	for event := range declaredTakers(t) {
		if !slices.Contains(words, event) {
			t.Errorf("step.%s is missing from the section Who tells whom", event)
		}
	}
}

// Each row of the page's walk through the code names a file and a function in it.
func TestTheArchitecturePageNamesRealFunctions(t *testing.T) {
	page, _ := os.ReadFile(filepath.Join(root, "docs/architecture.md"))
	rows := regexp.MustCompile(`\(\.\./(\S+\.go)\), .(\w+). \|`).FindAllStringSubmatch(string(page), -1)
	if len(rows) == 0 {
		t.Fatal("found no row")
	}
	for _, row := range rows {
		if source, _ := os.ReadFile(filepath.Join(root, row[1])); !strings.Contains(string(source), ") "+row[2]+"(") {
			t.Errorf("%s has no method %s", row[1], row[2])
		}
	}
}

// alone starts a cluster of one member, on the overlay that runs every machine.
func alone(edit func(*config.Config)) (w *sim.World, machines step.Machines) {
	w = sim.New(sim.Config{Overlay: member.DeBruijn})
	c := config.Default("")
	c.Name = "only"
	edit(&c)
	w.Add(func(env func(step.Proto) step.Env) step.Machines {
		machines = stack.Build(c, nil, env)
		return machines
	})
	return w, machines
}

func TestAnUnknownCommandIsRefused(t *testing.T) {
	w, machines := alone(func(*config.Config) {})
	for p := range machines {
		if p == step.Courier || p == step.Transfer || p == step.Votes || p == step.Ring {
			continue // these have no commands
		}
		result := w.Members[0].Call(p, "dance")
		if w.Run(time.Second); result.Err == nil {
			t.Errorf("the %s machine did not refuse it; done: %v", p, result.Done)
		}
	}
}

func TestARouteBuildersNameWorksInEverySpellingThatIsValid(t *testing.T) {
	w, _ := alone(func(c *config.Config) { c.Broadcast.Routes = " Fast" })
	w.Run(time.Second)
	result := w.Members[0].Call(step.Broadcast, step.Inspect{})
	if w.Run(time.Second); result.Value.(broadcast.Status).BuilderError != "" {
		t.Errorf("got %+v", result.Value)
	}
}

func TestEveryMachineIsBuiltAndListed(t *testing.T) {
	_, machines := alone(func(*config.Config) {})
	listed := strings.Fields(strings.ToLower(strings.Join(slices.Collect(maps.Keys(machinePackages)), " ")))
	for p := step.Everyone + 1; p < step.Protos; p++ {
		if machines[p] == nil {
			t.Errorf("stack.Build makes no %s machine", p)
		}
		if !slices.Contains(listed, p.String()) {
			t.Errorf("add the %s machine to machinePackages", p)
		}
	}
}

// declaredTakers reads the names in each event's method takers.
func declaredTakers(t *testing.T) map[string][]string {
	table := map[string][]string{}
	inspect(t, "internal/core/step", func(node ast.Node) {
		if f, ok := node.(*ast.FuncDecl); ok && f.Name.Name == "takers" {
			event := typeName(f.Recv.List[0].Type)
			for part := range ast.Preorder(f.Body) {
				if name, ok := part.(*ast.Ident); ok {
					table[event] = append(table[event], name.Name)
				}
			}
		}
	})
	return table
}

// casesIn returns the types that the packages' type switches have cases for.
func casesIn(t *testing.T, packages ...string) map[string]bool {
	cases := map[string]bool{}
	for _, dir := range packages {
		inspect(t, dir, func(node ast.Node) {
			if s, ok := node.(*ast.TypeSwitchStmt); ok {
				for _, clause := range s.Body.List {
					for _, kind := range clause.(*ast.CaseClause).List {
						cases[typeName(kind)] = true
					}
				}
			}
		})
	}
	return cases
}

func typeName(kind ast.Expr) string {
	switch kind := kind.(type) {
	case *ast.StarExpr:
		return typeName(kind.X)
	case *ast.IndexExpr:
		return typeName(kind.X)
	case *ast.SelectorExpr:
		return kind.Sel.Name
	case *ast.Ident:
		return kind.Name
	}
	return ""
}

func inspect(t *testing.T, dir string, visit func(ast.Node)) {
	files, _ := filepath.Glob(filepath.Join(root, dir, "*.go"))
	if len(files) == 0 {
		t.Fatalf("%s has no Go files", dir)
	}
	for _, name := range files {
		if strings.HasSuffix(name, "_test.go") {
			continue
		}
		file, err := parser.ParseFile(token.NewFileSet(), name, nil, parser.SkipObjectResolution)
		if err != nil {
			t.Fatal(err)
		}
		for node := range ast.Preorder(file) {
			visit(node)
		}
	}
}
