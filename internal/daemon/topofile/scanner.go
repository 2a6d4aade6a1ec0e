package topofile

import (
	"fmt"
	"strings"
	"unicode/utf8"
)

// scanner splits GML or DOT into tokens, and holds the current one. After an
// error it stays at the end, so a parser need not check at every step.
type scanner struct {
	token
	err error

	dot      bool
	rest     string
	restLine int
}

type token struct {
	kind tokenKind
	text string
	line int
}

type tokenKind int

const (
	end tokenKind = iota
	word
	quoted
	symbol
)

func newScanner(source string, dot bool) *scanner {
	s := &scanner{dot: dot, rest: source, restLine: 1}
	s.next()
	return s
}

// is reports whether the token is the given keyword or symbol.
func (t token) is(text string) bool { return t.kind != quoted && strings.EqualFold(t.text, text) }

func (t token) isValue() bool { return t.kind == word || t.kind == quoted }

func (t token) String() string {
	if t.kind == end {
		return "the end of the file"
	}
	return fmt.Sprintf("%.40q", t.text)
}

// accept moves past the current token if it is one of those given.
func (s *scanner) accept(texts ...string) bool {
	for _, text := range texts {
		if s.is(text) {
			s.next()
			return true
		}
	}
	return false
}

// value moves past a word or a string, and returns it.
func (s *scanner) value(what string) string {
	if !s.isValue() {
		s.check(errorAt(s.line, "expected %s, found %v", what, s.token))
	}
	text := s.text
	s.next()
	return text
}

// inside reports whether the bracket opened at a line has more contents, and
// otherwise moves past its closing bracket.
func (s *scanner) inside(opened int, closing string) bool {
	if s.kind == end {
		s.check(errorAt(opened, "the bracket opened here has no %q: is the file cut short?", closing))
		return false
	}
	return !s.accept(closing)
}

// check ends the scan at the first error.
func (s *scanner) check(err error) {
	if err != nil && s.err == nil {
		s.err, s.rest, s.token = err, "", token{line: s.line}
	}
}

func (s *scanner) take(n int) string {
	taken := s.rest[:n]
	s.rest, s.restLine = s.rest[n:], s.restLine+strings.Count(taken, "\n")
	return taken
}

func (s *scanner) next() {
	s.skipComments()
	s.token = token{line: s.restLine}
	switch length := s.wordLength(); {
	case s.rest == "":
	case length > 0:
		s.kind, s.text = word, s.take(length)
	case s.rest[0] == '"':
		s.scanString()
	case s.rest[0] == '<' && s.dot:
		s.scanHTML()
	case startsWithEdge(s.rest):
		s.kind, s.text = symbol, s.take(2)
	default:
		s.kind, s.text = symbol, s.take(1)
	}
}

func (s *scanner) skipComments() {
	for {
		s.take(len(s.rest) - len(strings.TrimLeftFunc(s.rest, isBlank)))
		switch {
		case strings.HasPrefix(s.rest, "#"), strings.HasPrefix(s.rest, "//"):
			comment, _, _ := strings.Cut(s.rest, "\n")
			s.take(len(comment))
		case strings.HasPrefix(s.rest, "/*"):
			comment, _, closed := strings.Cut(s.rest[2:], "*/")
			if !closed {
				s.check(errorAt(s.restLine, "the comment opened here is never closed"))
				return
			}
			s.take(len(comment) + 4)
		default:
			return
		}
	}
}

func startsWithEdge(s string) bool { return strings.HasPrefix(s, "--") || strings.HasPrefix(s, "->") }

func (s *scanner) wordLength() int {
	symbols := `[]"`
	if s.dot {
		symbols = `[]"{}<>=;,:+/#\`
	}
	for i, r := range s.rest {
		if isBlank(r) || r < utf8.RuneSelf && strings.ContainsRune(symbols, r) || s.dot && startsWithEdge(s.rest[i:]) {
			return i
		}
	}
	return len(s.rest)
}

var dotEscapes = strings.NewReplacer(`\"`, `"`, `\\`, `\`, "\\\n", "")

func (s *scanner) scanString() {
	for i := 1; i < len(s.rest); i++ {
		if s.rest[i] == '\\' && s.dot {
			i++
		} else if s.rest[i] == '"' {
			s.kind, s.text = quoted, s.take(i + 1)[1:i]
			if s.dot {
				s.text = dotEscapes.Replace(s.text)
			}
			return
		}
	}
	s.check(errorAt(s.line, "the quote opened here is never closed"))
}

func (s *scanner) scanHTML() {
	depth := 0
	for i, r := range s.rest {
		switch r {
		case '<':
			depth++
		case '>':
			depth--
		}
		if depth == 0 {
			s.kind, s.text = quoted, s.take(i + 1)[1:i]
			return
		}
	}
	s.check(errorAt(s.line, "the < opened here is never closed"))
}
