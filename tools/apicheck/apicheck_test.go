package main

import (
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"os"
	"path"
	"path/filepath"
	"strings"
	"testing"
)

// version is the source of module m: its public package p, which may use its internal package
// in, and package q. Any of them may use the package iter, of another module.
type version struct{ p, q, in string }

type imported map[string]*types.Package

func (i imported) Import(path string) (*types.Package, error) { return i[path], nil }

func (v version) module(t *testing.T) module {
	var m module
	done, files := imported{}, token.NewFileSet()
	for _, each := range [][2]string{{"iter", "type Seq[V any] func(func(V) bool)"}, {"m/internal/in", v.in}, {"m/q", v.q}, {"m/p", v.p}} {
		source := "package " + path.Base(each[0]) + "\n"
		for other, p := range done {
			if strings.Contains(each[1], p.Name()+".") {
				source += fmt.Sprintf("import %q\n", other)
			}
		}
		file, err := parser.ParseFile(files, each[0], source+each[1], 0)
		if err != nil {
			t.Fatal(err)
		}
		if done[each[0]], err = (&types.Config{Importer: done, IgnoreFuncBodies: true}).Check(each[0], files, []*ast.File{file}, nil); err != nil {
			t.Fatal(err)
		}
		if each[0] != "iter" {
			m.add("m", done[each[0]])
		}
	}
	return m
}

// env is an internal type that an outside program cannot build.
const env = "type Env struct{ N int; key int }; "

func TestWhatAnOutsideProgramCouldMeetIsReported(t *testing.T) {
	const withMethod = "type T struct{ A int }; func (*T) M() {}"
	for name, c := range map[string]struct {
		before, after version
		want          string
	}{
		"a function is removed": {version{p: "func F()"}, version{}, "p.F: removed"},
		"a constant changes":    {version{p: "const C = 1"}, version{p: "const C = 2"}, "p.C: value changed"},
		"a variable is removed": {version{p: "var V error"}, version{}, "p.V: removed"},
		"a type moves with no alias": {
			version{p: withMethod}, version{q: withMethod}, "p.T: removed"},
		"a type moves and loses a field": {
			version{p: withMethod}, version{p: "type T = q.T", q: "type T struct{}; func (*T) M() {}"}, "p.T.A: removed"},
		"a type moves and loses a method": {
			version{p: withMethod}, version{p: "type T = in.T", in: "type T struct{ A int }"}, "(*p.T).M: removed"},
		"a type behind an alias changes": {
			version{p: "type T = in.T", in: withMethod}, version{p: "type T = in.T", in: "type T struct{ A string }; func (*T) M() {}"}, "T.A: changed"},
		"an alias becomes a copy": {
			version{p: "type T = q.T", q: "type T struct{}"}, version{p: "type T struct{}", q: "type T struct{}"}, "q.T: changed"},
		"a method moves to the pointer": {
			version{p: "type T int; func (T) M() {}"}, version{p: "type T int; func (*T) M() {}"}, "p.T.M: removed"},
		"a promoted field is lost": {
			version{p: "type T struct{ e }; type e struct{ A int }"}, version{p: "type T struct{}"}, "p.T.A: removed"},
		"a promoted method is lost": {
			version{p: "type T struct{ *e }; type e int; func (*e) M() {}"}, version{p: "type T struct{}"}, "p.T.M: removed"},
		"a struct can no longer be compared": {
			version{p: "type T struct{ a int }"}, version{p: "type T struct{ a []int }"}, "old is comparable"},
		"an interface grows": {
			version{p: "type I interface{ A() }"}, version{p: "type I interface{ A(); B() }"}, "p.I.B: added"},
		"an internal set is closed": {
			version{p: "func F(in.E)", in: "type E any"}, version{p: "func F(in.E)", in: "type E interface{ is() }"}, "p.F: changed"},
		"an interface that is handed out shrinks": {
			version{p: "type I interface{ is(); M() }; func F() I"}, version{p: "type I interface{ is() }; func F() I"}, "p.I.M: removed"},
		"an interface that a public type implements shrinks": {
			version{p: "type I interface{ is(); M() }; type T int; func (T) is(); func (T) M()"},
			version{p: "type I interface{ is() }; type T int; func (T) is(); func (T) M()"}, "p.I.M: removed"},
		"a callback changes": {
			version{p: "type T struct{ F func(int) }"}, version{p: "type T struct{ F func() }"}, "p.T.F: changed"},
		"a type leaves a closed set": {
			version{p: "type I interface{ is() }; type T int; func (T) is() {}"}, version{p: "type I interface{ is() }; type T int"}, "no longer implements"},
		"a foreign generic gets another argument": {
			version{p: "func F() iter.Seq[int]"}, version{p: "func F() iter.Seq[string]"}, "p.F: changed"},
		"a constraint narrows": {
			version{p: "func F[T any](T) {}"}, version{p: "func F[T comparable](T) {}"}, "p.F: changed"},
		"an internal result loses a field": {
			version{p: "func F() iter.Seq[*in.Env]", in: env}, version{p: "func F() iter.Seq[*in.Env]", in: "type Env struct{ key int }"}, "Env.N: removed"},
		"the argument is handed out, in two steps": {
			version{p: "func A(*in.Env); func B(in.Key) map[int]in.Env; type C struct{ K in.Key }", in: env + "type Key struct{ k int }"},
			version{p: "func B(in.Key) map[int]in.Env; type C struct{ K in.Key }", in: env + "type Key struct{ k int }"}, "p.A: removed"},
		"the argument has a public alias": {
			version{p: "func F(in.Env)", q: "type E = in.Env", in: env}, version{q: "type E = in.Env", in: env}, "p.F: removed"},
		"the argument can be a literal": {
			version{p: "func F(in.ID, in.N, in.S)", in: "type ID [4]byte; type N int; type S struct{ A int }"}, version{}, "p.F: removed"},
		"the argument can be left out": {version{p: "func F(...in.Env)", in: env}, version{}, "p.F: removed"},
		"the argument can be implemented": {
			version{p: "func F(in.I)", in: "type I interface{ M(int) }"}, version{}, "p.F: removed"},
		"a public type implements the argument": {
			version{p: "func F(in.I); type T struct{}; func (*T) M(in.Env) {}", in: env + "type I interface{ M(Env) }"},
			version{p: "type T struct{}"}, "p.F: removed"},
	} {
		t.Run(name, func(t *testing.T) {
			if got := incompatible(c.before.module(t), c.after.module(t)); len(got) != 1 || !strings.Contains(got[0], c.want) {
				t.Errorf("it reports %q, want one change with %q", got, c.want)
			}
		})
	}
}

func TestWhatNoOutsideProgramCouldMeetPasses(t *testing.T) {
	const recursive = "type T struct{ Next *T; I I }; type I interface{ Of(T) I }; func (T) M() {}"
	for name, c := range map[string][2]version{
		"something is added": {{p: "type T struct{}"}, {p: "type T struct{ A int }; func F()"}},
		"types move behind aliases": {
			{p: "func F(T) iter.Seq[T]; " + recursive}, {p: "func F(T) iter.Seq[T]; type T = q.T; type I = q.I", q: recursive}},
		"an internal name for any goes":        {{p: "func F(in.E)", in: "type E any"}, {p: "func F(any)"}},
		"nobody could call or write the field": {{p: "type T struct{ F func(in.Env) }", in: env}, {p: "type T struct{}"}},
		"an internal type is renamed": {
			{p: "func F() in.Env", in: env}, {p: "func F() in.World", in: "type World struct{ N int }"}},
		"an unexported field changes": {{p: "type T struct{ e in.Env }", in: env}, {p: "type T struct{ n int }"}},
		"nobody could build the argument": {
			{p: "func F(in.Env); type T struct{}; func (T) M(*in.Env) {}", in: env}, {p: "type T struct{}"}},
		"only a function out of reach hands out the argument": {
			{p: "func F(in.Env) in.Key; func G(in.Key)", in: env + "type Key struct{ k int }"}, {}},
		"nobody could implement the interface": {
			{p: "type I interface{ M(in.Env); N() }; type J interface{ M(in.Env) }", in: env}, {p: "type I interface{ O() }; type J interface{ P() }"}},
	} {
		t.Run(name, func(t *testing.T) {
			if got := incompatible(c[0].module(t), c[1].module(t)); len(got) > 0 {
				t.Errorf("it reports %q", got)
			}
		})
	}
}

func TestTheCommandComparesTwoDirectories(t *testing.T) {
	write := func(source string) string {
		dir := t.TempDir()
		for name, text := range map[string]string{"go.mod": "module m\n", "m.go": "package m\n" + source} {
			if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
				t.Fatal(err)
			}
		}
		return dir
	}
	with, without := write("func F() {}\nfunc G() {}"), write("func G() {}")
	if err := run([]string{without, with}); err != nil {
		t.Error(err)
	}
	if err := run([]string{with, without}); err == nil || !strings.Contains(err.Error(), "m.F: removed") {
		t.Errorf("a removal: %v", err)
	}
	if run([]string{write("func F() { nonsense }"), with}) == nil || run([]string{t.TempDir(), with}) == nil {
		t.Error("it passed without an old version to compare")
	}
}
