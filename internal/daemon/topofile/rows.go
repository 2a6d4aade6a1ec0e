package topofile

import (
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"
)

// row is one line of an edge list.
type row struct {
	line      int
	text      string
	separator string
	cells     []cell
	err       error // why the cells are incomplete; harmless in a title
}

type cell struct {
	text   string
	quoted bool
}

// spaces is the separator of a row that has no other.
const spaces = " "

// separators are tried in this order when several fit equally well: a comma is
// likelier than a semicolon to be part of a name or a number.
var separators = []string{"\t", ";", ",", "|", "<->", "->", " -- ", " - "}

var (
	// A node is declared in a comment so that other tools still read the file.
	nodeComment = regexp.MustCompile(`^#node "((?:[^"]|"")*)"$`)
	// A spreadsheet quotes a comment that has a comma in it.
	comment      = regexp.MustCompile(`^(#|%|//|\x60{3}|"#[^"]*"[,;]*$|"?sep=.?"?$)`)
	formulaError = regexp.MustCompile(`^#(N/A|[A-Z/0]+[!?])([,;\t]|$)`)
	quotation    = regexp.MustCompile(`"[^"]*"`)
	// NetworkX writes an edge's attributes as a Python dictionary.
	dictionary   = regexp.MustCompile(`[\s,;]\{('.*)?\}$`)
	decimalComma = regexp.MustCompile(`^[^\s,;]+ +[^\s,;]+ +-?\d+,\d+$`)
	// rule matches the empty rows of a spreadsheet, and a table's underlines.
	rule = regexp.MustCompile(`^[\s,;|:+=-]*(""[\s,;|]+)*("")?$`)
)

// splitRows returns the lines that hold data, split into cells, and the
// separator that most of them use. It adds the nodes that comments declare.
func splitRows(source string, b *builder) (rows []row, usual string, err error) {
	line, uses := 0, map[string]int{}
	for text := range strings.Lines(source) {
		line++
		bare := trim(text)
		if match := nodeComment.FindStringSubmatch(bare); match != nil {
			if _, err := b.node(line, strings.ReplaceAll(match[1], `""`, `"`)); err != nil {
				return nil, "", err
			}
			continue
		}
		if rule.MatchString(bare) || comment.MatchString(bare) && !formulaError.MatchString(bare) {
			continue
		}
		if err := checkEdgeCount(line, len(rows)); err != nil {
			return nil, "", err
		}
		r := row{line: line, text: withoutRemarks(text)}
		for _, separator := range r.fitting() {
			uses[separator]++
		}
		rows = append(rows, r)
	}
	usual = spaces
	for _, separator := range separators {
		if uses[separator] > uses[usual] && 2*uses[separator] >= len(rows) {
			usual = separator
		}
	}
	for i := range rows {
		rows[i].split(usual)
	}
	return rows, usual, nil
}

// withoutRemarks drops what follows the cells: a comment, attributes, and the
// separators of empty columns. "Rack #2" is a name, but "b # spare" is not.
func withoutRemarks(text string) string {
	inQuotes := false
	for i := range len(text) {
		inQuotes = inQuotes != (text[i] == '"')
		if rest := text[i:]; !inQuotes && (rest[0] == ' ' || rest[0] == '\t') && startsRemark(rest[1:]) {
			text = text[:i]
			break
		}
	}
	text = strings.TrimRightFunc(text, func(r rune) bool { return isBlank(r) || strings.ContainsRune(",;|", r) })
	if strings.HasSuffix(text, "}") {
		return dictionary.ReplaceAllString(text, "")
	}
	return text
}

func startsRemark(s string) bool {
	return strings.HasPrefix(s, "//") || strings.HasPrefix(s, "#") && (len(s) == 1 || s[1] < '0' || s[1] > '9')
}

// fitting lists the separators that occur outside quotes.
func (r *row) fitting() (found []string) {
	text := trim(r.text)
	if strings.Contains(text, `"`) {
		text = quotation.ReplaceAllString(text, "_")
	}
	if strings.Contains(text, ",") && decimalComma.MatchString(text) {
		return nil
	}
	for _, separator := range separators {
		if strings.Contains(text, separator) {
			found = append(found, separator)
		}
	}
	return found
}

func (r *row) split(usual string) {
	switch found := r.fitting(); {
	case slices.Contains(found, usual):
		r.separator = usual
	case len(found) > 0:
		r.separator, r.text = found[0], trim(r.text)
	default:
		r.separator = spaces
	}
	r.cut()
}

// cut fills in the cells. As in CSV, a quote matters only at the start of a
// cell, and is doubled within one.
func (r *row) cut() {
	padding := func(c rune) bool { return isBlank(c) && (c != '\t' || r.separator != "\t") }
	for rest, more := r.text, true; more; {
		if len(r.cells) == maxColumns {
			r.err = errorAt(r.line, "more columns than the limit of %d", maxColumns)
			return
		}
		rest = strings.TrimLeftFunc(rest, padding)
		var c cell
		if c.quoted = strings.HasPrefix(rest, `"`); c.quoted {
			var closed bool
			if c.text, rest, closed = unquote(rest); !closed {
				r.err = errorAt(r.line, "a quote is not closed on this line")
				return
			}
		}
		var plain string
		if plain, rest, more = r.cutAtSeparator(rest); !c.quoted {
			c.text = trim(plain)
		} else if trim(plain) != "" {
			r.err = errorAt(r.line, "found %.40q after a closing quote: double a quote that is part of a name", plain)
			return
		}
		r.cells = append(r.cells, c)
	}
}

func (r *row) cutAtSeparator(s string) (before, after string, found bool) {
	if r.separator != spaces {
		return strings.Cut(s, r.separator)
	}
	i := strings.IndexFunc(s, isBlank)
	if i < 0 {
		return s, "", false
	}
	_, size := utf8.DecodeRuneInString(s[i:])
	return s[:i], s[i+size:], true
}

func unquote(s string) (text, rest string, closed bool) {
	for i := 1; i < len(s); i++ {
		if strings.HasPrefix(s[i:], `""`) {
			i++
		} else if s[i] == '"' {
			return strings.ReplaceAll(s[1:i], `""`, `"`), s[i+1:], true
		}
	}
	return "", "", false
}

// cell returns the text in a column, which is empty past the row's end.
func (r *row) cell(column int) string {
	if column >= len(r.cells) {
		return ""
	}
	return r.cells[column].text
}
