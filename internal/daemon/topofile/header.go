package topofile

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"
)

// maxTitleRows is how many rows may stand above the links.
const maxTitleRows = 10

// headings pairs the usual names of the two columns that hold a link's ends.
var headings = [][2]string{
	{"source", "target"}, {"source", "destination"}, {"source", "dest"}, {"src", "dst"}, {"src", "dest"},
	{"src", "tgt"}, {"src", "target"}, {"from", "to"}, {"origin", "destination"}, {"start", "end"},
	{"tail", "head"}, {"parent", "child"}, {"u", "v"},
}

// measure matches the heading of a column that describes a link.
var measure = regexp.MustCompile(`(?i)^(id|index|edge|link|weight|cost|dist(ance)?|length|km|ms|delay|latency|bandwidth|capacity)\b`)

// headingColumns finds a pair of headings, such as "Source ID" and "Target ID".
func headingColumns(r row) (columns [2]int, ok bool) {
	words := make([]string, len(r.cells))
	for i, c := range r.cells {
		word := strings.Join(strings.FieldsFunc(strings.ToLower(c.text), func(r rune) bool {
			return !unicode.IsLetter(r) && !unicode.IsDigit(r)
		}), "")
		for _, filler := range []string{"id", "name", "node", "vertex", "host"} {
			word = strings.TrimPrefix(strings.TrimSuffix(word, filler), filler)
		}
		words[i] = word
	}
	for _, pair := range headings {
		if from, to := slices.Index(words, pair[0]), slices.Index(words, pair[1]); from >= 0 && to >= 0 {
			return [2]int{from, to}, true
		}
	}
	return columns, false
}

// findHeader drops a row of known headings and the titles above it. A row whose
// headings are also ids further down is a link after all.
func (t *table) findHeader() bool {
	for i, r := range t.rows[:min(len(t.rows), maxTitleRows)] {
		columns, ok := headingColumns(r)
		if !ok {
			continue
		}
		body := slices.DeleteFunc(slices.Clone(t.rows[i+1:]), func(other row) bool { return slices.Equal(other.cells, r.cells) })
		ids := countIDs(body, columns)
		isID := func(text string) bool { return ids[keyOf(text)] > 0 || t.b.has(text) }
		isLink := func(above row) bool { return isID(above.cell(columns[0])) && isID(above.cell(columns[1])) }
		if isID(r.cell(columns[0])) || isID(r.cell(columns[1])) || slices.ContainsFunc(t.rows[:i], isLink) {
			return false
		}
		for range i {
			t.skip("a title")
		}
		t.header, t.columns, t.rows = &r, columns, body
		return true
	}
	return false
}

// skipTitles drops the first rows for as long as they are plainly not links.
func (t *table) skipTitles() error {
	ids := countIDs(t.rows, t.columns)
	for range min(len(t.rows)-1, maxTitleRows) {
		r := t.rows[0]
		for _, column := range t.columns {
			ids[keyOf(r.cell(column))]--
		}
		switch t.judge(r, ids) {
		case isLink:
			return nil
		case isUnclear:
			return errorAt(r.line, "%.60q could be a title or a link: start a title with #, "+
				`or put the header "source target" above the first link`, trim(r.text))
		}
		if next := t.rows[1]; r.err == nil && len(r.cells) == len(next.cells) && r.separator == next.separator {
			if measure.MatchString(r.cell(t.columns[0])) || measure.MatchString(r.cell(t.columns[1])) {
				return errorAt(r.line, `which columns hold a link's ends? Name them "source" and "target"`)
			}
			t.header = &r
		}
		t.skip("a title or a header")
	}
	return nil
}

func (t *table) skip(what string) {
	t.b.notes = append(t.b.notes, fmt.Sprintf("line %d: took %.60q for %s", t.rows[0].line, trim(t.rows[0].text), what))
	t.rows = t.rows[1:]
}

type verdict int

const (
	isLink verdict = iota
	isTitle
	isUnclear
)

// judge compares the first row with the ids in the rows below it.
func (t *table) judge(r row, ids map[string]int) verdict {
	shapes, nodes := map[string]bool{}, 0
	for id, count := range ids {
		if count > 0 && id != "" {
			shapes[shape(id)] = true
			nodes++
		}
	}
	known := func(id string) bool { return ids[keyOf(id)] > 0 || t.b.has(id) }
	from, to, below := r.cell(t.columns[0]), r.cell(t.columns[1]), len(t.rows)-1
	shared := known(from) || known(to)
	alike := shapes[shape(from)] && shapes[shape(to)]
	switch counts := len(r.cells) == 2 && from == strconv.Itoa(nodes) && to == strconv.Itoa(below); {
	case counts && shared:
		return isUnclear
	case counts:
		return isTitle
	case shared && !alike && len(shapes) == 1 && shapes["0"] && below > 1 && (isWord(from) || isWord(to)):
		return isUnclear // "Topology 1"
	case shared:
		return isLink
	case r.separator != t.usual && t.usual != spaces:
		return isTitle
	case r.err != nil || to == "" || len(r.cells) > t.columns[1]+1 && !isWeight(r.cell(t.columns[1]+1)):
		return t.judgeMisfit(r, known)
	case alike && below > 1 && isWord(from) && isWord(to):
		return isUnclear // "My network", above names of cities
	case alike:
		return isLink
	}
	return isTitle
}

// judgeMisfit judges a row that is not two ids and a weight. It is kept, to be
// read or refused as a link, if it names a node or if the last row is like it.
func (t *table) judgeMisfit(r row, known func(string) bool) verdict {
	last := t.rows[len(t.rows)-1]
	namesNode := slices.ContainsFunc(r.cells, func(c cell) bool { return known(c.text) && !isWeight(c.text) })
	lastIsMisfit := len(last.cells) > t.columns[1]+1 && !isWeight(last.cell(t.columns[1]+1))
	if namesNode || lastIsMisfit && len(last.cells) == len(r.cells) {
		return isLink
	}
	return isTitle
}

func countIDs(rows []row, columns [2]int) map[string]int {
	ids := map[string]int{}
	for _, r := range rows {
		for _, column := range columns {
			ids[keyOf(r.cell(column))]++
		}
	}
	delete(ids, "")
	return ids
}

// shape sorts ids into numbers ("0"), single letters, words, and names with a
// number in them.
func shape(id string) string {
	letters, digits := strings.ContainsFunc(id, unicode.IsLetter), strings.ContainsFunc(id, unicode.IsDigit)
	switch {
	case !letters:
		return "0"
	case digits:
		return "a0"
	case len([]rune(keyOf(id))) == 1:
		return "a"
	}
	return "word"
}

func isWord(id string) bool { return shape(id) == "word" }
