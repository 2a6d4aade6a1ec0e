package client_test

import (
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/peerd/peerd/client"
)

func TestItImportsNothingFromOutside(t *testing.T) {
	const module = "github.com/peerd/peerd/"
	listed, err := exec.Command("go", "list", "-deps", "-f", "{{if not .Standard}}{{.ImportPath}}{{end}}", ".").Output()
	paths := strings.Fields(string(listed))
	if err != nil || !slices.Contains(paths, module+"client") {
		t.Fatalf("go list printed %q: %v", listed, err)
	}
	for _, path := range paths {
		if path != module+"client" && !strings.HasPrefix(path, module+"internal/core/") {
			t.Errorf("client depends on %s", path)
		}
	}
}

func TestAnErrorIsReadWithItsKindAndWithoutItsHint(t *testing.T) {
	for _, c := range []struct {
		name, body, text, hint string
		kind                   error
	}{
		{"with a hint", `{"error": "no: try this", "kind": "denied", "hint": "try this"}`, "no", "try this", client.ErrDenied},
		{"from a release without hints", `{"error": "no: try this", "kind": "too_large"}`, "no: try this", "", client.ErrInvalid},
	} {
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path != "/v1/log" { // which has begun its answer by the time that it fails
				w.WriteHeader(http.StatusBadRequest)
			}
			fmt.Fprintln(w, c.body)
		}))
		remote := must(client.NewRemote(server.URL, "", nil))
		failures := []error{remote.Leave(t.Context(), false), nil}
		for _, err := range remote.Log(t.Context(), client.LogQuery{}) {
			failures[1] = err
		}
		server.Close()
		for _, err := range failures {
			if e, ok := errors.AsType[*client.Error](err); !ok || err.Error() != c.text || e.Hint != c.hint || !errors.Is(err, c.kind) {
				t.Errorf("%s: got %#v", c.name, err)
			}
		}
	}
}

func TestTheGuideToEmbeddingShowsOnlyTheExamples(t *testing.T) {
	words := func(code string) string { return strings.Join(strings.Fields(code), " ") }
	read := func(path string) string { return string(must(os.ReadFile(path))) }
	examples := words(read("example_test.go") + read("../node/example_test.go"))
	blocks := regexp.MustCompile("(?s)```go\n(.*?)```").FindAllStringSubmatch(read("../docs/embedding.md"), -1)
	if len(blocks) == 0 {
		t.Fatal("the guide has no Go code")
	}
	for _, block := range blocks {
		if !strings.Contains(examples, words(block[1])) {
			t.Errorf("no example has this code:\n%s", block[1])
		}
	}
}
