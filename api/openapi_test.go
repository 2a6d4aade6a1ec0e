package api

import (
	"bytes"
	"encoding/json"
	goflag "flag"
	"fmt"
	"maps"
	"os"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/peerd/peerd/config"
	"github.com/peerd/peerd/node"
)

var update = goflag.Bool("update", false, "rewrite the schemas in openapi.yaml")

// schemas maps the name of each type that travels as JSON to its lines of YAML.
type schemas map[string]string

func schemasOfTheCode() string {
	all := schemas{}
	for _, value := range []any{
		Error{}, healthy{}, Pong{}, Sent{}, Entry{}, agreement{}, invited{}, progressLine{},
		node.Status{}, node.Member{}, node.Topology{}, node.Routes{}, node.Finding{}, node.Evidence{}, node.TagChange{},
		node.Answers{}, node.Lookup{}, node.Record{}, node.Opening{}, node.Account{}, node.Transfer{}, node.Decision{},
		node.Invitation{}, node.Revocation{},
	} {
		all.of(reflect.TypeOf(value))
	}
	var text strings.Builder
	for _, name := range slices.Sorted(maps.Keys(all)) {
		fmt.Fprintf(&text, "    %s:\n      type: object\n      properties:\n%s", name, all[name])
	}
	return text.String()
}

func (all schemas) of(t reflect.Type) string {
	switch kind := t.Kind(); {
	case t == reflect.TypeFor[time.Time]():
		return "{type: string, format: date-time}"
	case t == reflect.TypeFor[[]byte]():
		return "{type: string, contentEncoding: base64}"
	case kind == reflect.Pointer:
		return fmt.Sprintf(`{oneOf: [%s, {type: "null"}]}`, all.of(t.Elem()))
	case kind == reflect.Slice || kind == reflect.Array:
		return fmt.Sprintf("{type: array, items: %s}", all.of(t.Elem()))
	case kind == reflect.Map:
		return fmt.Sprintf("{type: object, additionalProperties: %s}", all.of(t.Elem()))
	case kind == reflect.Struct:
		name, properties := strings.ToUpper(t.Name()[:1])+t.Name()[1:], ""
		for _, field := range reflect.VisibleFields(t) {
			key, options, _ := strings.Cut(field.Tag.Get("json"), ",")
			if options != "" && field.Type.Kind() == reflect.Pointer { // left out, never null
				field.Type = field.Type.Elem()
			}
			if field.IsExported() && !field.Anonymous && key != "-" {
				properties += fmt.Sprintf("        %s: %s\n", key, all.of(field.Type))
			}
		}
		all[name] = properties
		return fmt.Sprintf(`{$ref: "#/components/schemas/%s"}`, name)
	case kind >= reflect.Int && kind <= reflect.Uint64:
		return "{type: integer}"
	}
	return "{type: " + map[reflect.Kind]string{reflect.String: "string", reflect.Bool: "boolean", reflect.Float64: "number"}[t.Kind()] + "}"
}

func TestOpenAPISchemasAreThoseOfTheGoTypes(t *testing.T) {
	const marker = "\n  schemas:\n"
	head, written, _ := strings.Cut(string(openAPI), marker)
	if *update {
		must(t, os.WriteFile("openapi.yaml", []byte(head+marker+schemasOfTheCode()), 0o644))
	} else if written != schemasOfTheCode() {
		t.Fatal("a JSON field has changed: run `go test ./api -run OpenAPI -update`, and mend docs/api.md")
	}
}

type schema struct {
	Ref        string `yaml:"$ref"`
	Type       string
	Items      *schema
	Properties map[string]*schema
	Values     *schema   `yaml:"additionalProperties"`
	OneOf      []*schema `yaml:"oneOf"`
}

type content struct {
	Content map[string]struct{ Schema *schema }
}

type operation struct {
	Parameters []struct{ Name, In string }
	Request    content `yaml:"requestBody"`
	Responses  map[string]content
}

type description struct {
	Paths      map[string]map[string]operation
	Components struct{ Schemas map[string]*schema }
}

func readDescription(t *testing.T) (d description) {
	must(t, yaml.Unmarshal(openAPI, &d))
	return d
}

func (d description) operation(pattern string) (operation, bool) {
	method, path, _ := strings.Cut(strings.ReplaceAll(pattern, "...", ""), " ")
	op, ok := d.Paths[path][strings.ToLower(method)]
	return op, ok
}

// check holds a decoded JSON value against a schema, and allows no other field.
func (d description) check(s *schema, value any) error {
	switch {
	case s == nil:
		return fmt.Errorf("%v is not described", value)
	case s.Ref != "":
		return d.check(d.Components.Schemas[strings.TrimPrefix(s.Ref, "#/components/schemas/")], value)
	case s.OneOf != nil:
		if slices.ContainsFunc(s.OneOf, func(choice *schema) bool { return d.check(choice, value) == nil }) {
			return nil
		}
	}
	kinds := map[string]any{"string": "", "boolean": true, "integer": 0.0, "number": 0.0, "array": []any{}, "object": map[string]any{}, "null": nil}
	if like, known := kinds[s.Type]; !known || reflect.TypeOf(like) != reflect.TypeOf(value) {
		return fmt.Errorf("%v is not of the type %q", value, s.Type)
	}
	items, _ := value.([]any)
	for _, item := range items {
		if err := d.check(s.Items, item); err != nil {
			return err
		}
	}
	fields, _ := value.(map[string]any)
	for name, field := range fields {
		inner := s.Values
		if inner == nil {
			inner = s.Properties[name]
		}
		if err := d.check(inner, field); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	return nil
}

func TestEveryRouteAndParameterIsDescribed(t *testing.T) {
	d, operations := readDescription(t), 0
	for _, methods := range d.Paths {
		operations += len(methods)
	}
	if operations != len(routes()) {
		t.Errorf("%d operations are described, and there are %d routes", operations, len(routes()))
	}
	manual, err := os.ReadFile("../docs/api.md")
	must(t, err)
	for _, route := range routes() {
		op, described := d.operation(route.pattern)
		var got, want []string
		for _, p := range op.Parameters {
			if p.In != "header" {
				got = append(got, p.In+" "+p.Name)
			}
		}
		for _, name := range route.parameters {
			want = append(want, "query "+name)
		}
		for _, match := range regexp.MustCompile(`\{(\w+)`).FindAllStringSubmatch(route.pattern, -1) {
			want = append(want, "path "+match[1])
		}
		slices.Sort(got)
		if slices.Sort(want); !described || !slices.Equal(got, want) {
			t.Errorf("%s takes %q, and openapi.yaml says %q (described: %v)", route.pattern, want, got, described)
		}
		if !bytes.Contains(manual, []byte("`"+strings.ReplaceAll(route.pattern, "...", "")+"`")) {
			t.Errorf("docs/api.md lacks %s", route.pattern)
		}
	}
}

func TestEveryRouteAnswersAsDescribed(t *testing.T) {
	s := serveOne(t, "debruijn", func(c *config.Config) {
		c.API.Pprof, c.Handlers = true, []config.Handler{{Name: "echo", Event: config.OnQuery, Command: []string{"cat"}}}
	})
	sent, err := s.client.Broadcast(t.Context(), BroadcastOptions{}, strings.NewReader("first"))
	must(t, err)
	stranger := serveOne(t, "expander", nil).node.Status().PeerID
	d, untried := readDescription(t), map[string]bool{}
	for _, route := range routes() {
		untried[route.pattern] = true
	}
	for _, c := range []struct {
		pattern, tail, body string
		status              int // if not 200
	}{
		{pattern: "GET /healthz"}, {pattern: "GET /readyz"}, {pattern: "GET /metrics"}, {pattern: "GET /v1/openapi.yaml"},
		{pattern: "GET /debug/pprof/{profile...}", tail: "heap"}, {pattern: "GET /dashboard/{file...}"},
		{pattern: "PATCH /v1/tags", body: `{"set": {"a": "b"}, "delete": ["c"]}`}, {pattern: "GET /v1/tags"},
		{pattern: "GET /v1/status"}, {pattern: "GET /v1/members"}, {pattern: "GET /v1/topology"}, {pattern: "GET /v1/routes"},
		{pattern: "GET /v1/diagnosis"}, {pattern: "GET /v1/evidence"}, {pattern: "GET /v1/ping", tail: "?name=solo"},
		{pattern: "POST /v1/queries", tail: "?handler=echo&tag=a=b", body: "hello"},
		{pattern: "POST /v1/broadcast", tail: "?guarantee=ordered&wait", body: "\xff"},
		{pattern: "GET /v1/log"}, {pattern: "GET /v1/payloads/{id}", tail: sent.ID},
		{pattern: "GET /v1/lookup", tail: "?key=k"}, {pattern: "PUT /v1/records", tail: "?key=k", body: "v"},
		{pattern: "GET /v1/records", tail: "?key=k"},
		{pattern: "POST /v1/accounts", body: `{"name": "a", "credit": 5}`}, {pattern: "POST /v1/accounts", body: `{"name": "b"}`},
		{pattern: "POST /v1/transfers", body: `{"from": "a", "to": "b", "amount": 1}`}, {pattern: "GET /v1/accounts", tail: "?name=b"},
		{pattern: "POST /v1/agreements", body: `{"algorithm": "floodset", "instance": "i", "value": "v"}`},
		{pattern: "POST /v1/invitations", body: `{"reusable": true}`},
		{pattern: "POST /v1/revocations", body: `{"member": "` + stranger + `"}`},
		{pattern: "POST /v1/replicas/resume", status: 400},
		{pattern: "PUT /v1/replicas/{name}", tail: "nobody", status: 400},
		{pattern: "DELETE /v1/replicas/{name}", tail: "nobody", status: 400},
		{pattern: "POST /v1/leave", status: 403}, {pattern: "POST /v1/leave", tail: "?force"},
	} {
		delete(untried, c.pattern)
		op, _ := d.operation(c.pattern)
		conforms := func(s *schema, text string) {
			var value any
			must(t, json.Unmarshal([]byte(text), &value))
			if err := d.check(s, value); err != nil {
				t.Errorf("%s: %v, in %s", c.pattern, err, text)
			}
		}
		if strings.HasPrefix(c.body, "{") {
			conforms(op.Request.Content["application/json"].Schema, c.body)
		}
		line, _, _ := strings.Cut(c.pattern, "{")
		got := exchange(t, s.client, line+c.tail, c.body)
		mediaType, _, _ := strings.Cut(got.header.Get("Content-Type"), ";")
		switch described, ok := op.Responses["200"].Content[mediaType]; {
		case got.status != max(c.status, 200):
			t.Errorf("%s: status %d: %s", c.pattern, got.status, got.body)
		case got.status != 200:
			conforms(d.Components.Schemas["Error"], got.body)
		case !ok:
			t.Errorf("%s answers with %s, which is not described", c.pattern, mediaType)
		case strings.HasSuffix(mediaType, "json"):
			for line := range strings.Lines(got.body) {
				conforms(described.Schema, line)
			}
		}
	}
	if len(untried) > 0 {
		t.Errorf("no case for %v", untried)
	}
}
