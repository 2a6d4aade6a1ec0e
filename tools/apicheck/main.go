// Command apicheck fails if a program that compiled against one version of a module might
// not compile against another. `make api-test` runs it on the last release and the working tree.
//
//	apicheck OLD-DIRECTORY NEW-DIRECTORY
//
// The comparison is golang.org/x/exp/apidiff's. By itself, that knows a type of another
// package only by its path and name. So it reports every type that has moved behind an alias,
// and misses a field removed from a type that was behind one already. It also reports
// functions that no outside program could call. Two steps before it mend that: reach.go works
// out what an outside program could use, and flatten.go copies that into a single package.
package main

import (
	"errors"
	"fmt"
	"go/types"
	"os"
	"slices"
	"strings"

	"golang.org/x/exp/apidiff"
	"golang.org/x/tools/go/packages"
)

func main() {
	if err := run(os.Args[1:]); err != nil {
		fmt.Fprintln(os.Stderr, "apicheck:", err)
		os.Exit(1)
	}
}

func run(dirs []string) error {
	if len(dirs) != 2 {
		return errors.New("usage: apicheck OLD-DIRECTORY NEW-DIRECTORY")
	}
	before, err := load(dirs[0])
	if err != nil {
		return err
	}
	after, err := load(dirs[1])
	if err != nil {
		return err
	}
	if changes := incompatible(before, after); len(changes) > 0 {
		return fmt.Errorf("these changes could break an outside program:\n\t%s", strings.Join(changes, "\n\t"))
	}
	fmt.Printf("apicheck: no incompatible change to %d exported names\n", len(before.exported))
	return nil
}

// module is one version of a module.
type module struct {
	path string
	// exported lists the package-level names that another module can write.
	exported []types.Object
	// named holds the types among them. That includes an internal type with a public alias.
	named []types.Type
}

func load(dir string) (module, error) {
	var m module
	all, err := packages.Load(&packages.Config{Dir: dir, Mode: packages.NeedName | packages.NeedTypes | packages.NeedModule}, "./...")
	if err != nil {
		return m, fmt.Errorf("%s: %w", dir, err)
	}
	for _, p := range all {
		if len(p.Errors) > 0 {
			return m, fmt.Errorf("%s: %w", dir, p.Errors[0])
		}
		m.add(p.Module.Path, p.Types)
	}
	if len(m.exported) == 0 {
		return m, fmt.Errorf("%s exports nothing", dir)
	}
	return m, nil
}

func (m *module) add(path string, p *types.Package) {
	if m.path = path; p.Name() == "main" || slices.Contains(strings.Split(p.Path(), "/"), "internal") {
		return
	}
	for _, name := range p.Scope().Names() {
		if object := p.Scope().Lookup(name); object.Exported() {
			m.exported = append(m.exported, object)
			if _, isType := object.(*types.TypeName); isType {
				m.named = append(m.named, object.Type())
			}
		}
	}
}

// names reports whether another module has a name for t.
func (m module) names(t types.Type) bool {
	return slices.ContainsFunc(m.named, func(named types.Type) bool { return types.Identical(named, t) })
}

// declares reports whether t is one of the module's own types, public or not.
func (m module) declares(t *types.Named) bool {
	return t.Obj().Pkg() != nil && strings.HasPrefix(t.Obj().Pkg().Path()+"/", m.path+"/")
}

// relative is a package's path within the module.
func (m module) relative(p *types.Package) string { return strings.TrimPrefix(p.Path(), m.path+"/") }

// incompatible describes each change that could break an outside program.
func incompatible(before, after module) (changes []string) {
	tidy := strings.NewReplacer(typePrefix, "", valuePrefix, "")
	for _, change := range apidiff.Changes(flatten(before, reachOf(before)), flatten(after, nil)).Changes {
		if !change.Compatible {
			changes = append(changes, tidy.Replace(change.Message))
		}
	}
	return changes
}
