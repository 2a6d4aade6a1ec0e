package errs

import (
	"errors"
	"fmt"
	"io"
	"testing"
)

func TestAKindAndAHintChangeNoTextAndSurviveWrapping(t *testing.T) {
	kind := errors.New("kind")
	err := errors.Join(fmt.Errorf("reading: %w", Mark(kind, WithHint(io.EOF, "try again"))))
	if err.Error() != "reading: EOF" || !errors.Is(err, kind) || !errors.Is(err, io.EOF) || Hint(err) != "try again" {
		t.Errorf("%q, with the hint %q", err, Hint(err))
	}
	if Mark(kind, nil) != nil {
		t.Error("marking no error made one")
	}
}

func TestExplainAddsTheHintAndWithoutHintRemovesIt(t *testing.T) {
	for want, err := range map[string]error{
		"EOF":                     io.EOF,
		"EOF: try again":          WithHint(io.EOF, "try again"),
		"reading: EOF; try again": fmt.Errorf("reading: %w", WithHint(io.EOF, "try again")),
	} {
		if got := Explain(err); got != want || WithoutHint(got, Hint(err)) != err.Error() {
			t.Errorf("got %q, and %q without the hint; want %q", got, WithoutHint(got, Hint(err)), want)
		}
	}
	for _, text := range []string{"another text", " hint"} {
		if got := WithoutHint(text, "hint"); got != text {
			t.Errorf("%q became %q", text, got)
		}
	}
}
