package errs

import (
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// programs lists the folders that no outside program can import from.
var programs = []string{"cmd", "internal/lab", "e2e", "bench", "mutants", "tools"}

// notErrors lists the starts of the texts that name peerctl and are no error's: problems in
// a status, findings, log lines, the help of metrics, and a page for the browser.
var notErrors = []string{
	"start those of this epoch", "start the members that hold the rest", "the replicas tolerate",
	"a member signed two", "How many problems", " of peerctl status.", "this link has been used",
}

func TestOnlyAHintNamesPeerctl(t *testing.T) {
	const root = "../../.."
	hints := 0
	err := fs.WalkDir(os.DirFS(root), ".", func(path string, _ fs.DirEntry, err error) error {
		if slices.Contains(programs, path) {
			return fs.SkipDir
		}
		if err != nil || !strings.HasSuffix(path, ".go") || strings.HasSuffix(path, "_test.go") {
			return err
		}
		file, err := parser.ParseFile(token.NewFileSet(), filepath.Join(root, path), nil, parser.SkipObjectResolution)
		if err != nil {
			return err
		}
		var hint ast.Node
		ast.Inspect(file, func(node ast.Node) bool {
			switch node := node.(type) {
			case *ast.CallExpr:
				if types.ExprString(node.Fun) == "errs.WithHint" {
					hint = node.Args[1]
					hints++
				}
			case *ast.BasicLit:
				starts := func(start string) bool { return strings.HasPrefix(node.Value[1:], start) }
				if node != hint && strings.Contains(node.Value, "peerctl") && !slices.ContainsFunc(notErrors, starts) {
					t.Errorf("%s: %s names peerctl: attach that part with errs.WithHint", path, node.Value)
				}
			}
			return node != hint
		})
		return nil
	})
	if err != nil || hints == 0 {
		t.Fatalf("found %d hints: %v", hints, err)
	}
}
