package topofile

import (
	"regexp"
	"slices"
	"strings"
)

// table is an edge list or a CSV file: one link a row.
type table struct {
	b       *builder
	rows    []row
	usual   string // the separator of most rows
	header  *row
	columns [2]int // where a link's ends are
}

func readEdgeList(source string, b *builder) error {
	rows, usual, err := splitRows(source, b)
	if err != nil || len(rows) == 0 {
		return err
	}
	t := table{b: b, rows: rows, usual: usual, columns: [2]int{0, 1}}
	if startsWithLink := b.has(rows[0].cell(0)) && b.has(rows[0].cell(1)); !startsWithLink && !t.findHeader() {
		t.skipEmptyColumns()
		if err := t.skipTitles(); err != nil {
			return err
		}
	}
	if err := t.checkSeparators(); err != nil {
		return err
	}
	return t.addLinks()
}

func (t *table) addLinks() (err error) {
	b := t.b
	ids := countIDs(t.rows, t.columns)
	spellings := map[string]string{}
	for _, r := range t.rows {
		if err := t.checkRow(r, ids); err != nil {
			return err
		}
		var ends [2]int
		for i, column := range t.columns {
			known := len(b.nodes)
			if ends[i], err = b.node(r.line, r.cell(column)); err != nil {
				return err
			}
			if ends[i] == known {
				if err := checkSpelling(r.line, r.cell(column), spellings); err != nil {
					return err
				}
			}
		}
		if err := b.link(r.line, ends[0], ends[1]); err != nil {
			return err
		}
	}
	return nil
}

// checkSpelling refuses a new id that is probably an earlier one, mistyped or
// reformatted: "Oslo" and "OSLO", or "7" and "7.0". In a format that does not
// declare its nodes, nothing else would show the mistake.
func checkSpelling(line int, id string, spellings map[string]string) error {
	loose := strings.TrimSuffix(keyOf(id), ".")
	if len(loose) > 2 {
		loose = strings.ToLower(loose)
	}
	if match := wholeNumber.FindStringSubmatch(loose); match != nil {
		loose = match[1]
	}
	if earlier, ok := spellings[loose]; ok {
		return errorAt(line, `%q could be the node %q: spell them alike, or keep them apart with the line #node "%[1]s"`, id, earlier)
	}
	spellings[loose] = id
	return nil
}

// skipEmptyColumns finds a table that does not begin in a sheet's first column.
func (t *table) skipEmptyColumns() {
	used := func(r row) bool { return r.cell(t.columns[0]) != "" }
	for t.columns[1] < maxColumns && !slices.ContainsFunc(t.rows, used) {
		t.columns = [2]int{t.columns[1], t.columns[1] + 1}
	}
}

// checkSeparators lets rows differ in their separators only while no id holds
// one. Otherwise "New York" could be a link, or a row that lacks its other end.
func (t *table) checkSeparators() error {
	odd := slices.IndexFunc(t.rows, func(r row) bool { return r.separator != t.usual && len(r.cells) > 1 })
	if odd < 0 {
		return nil
	}
	for _, r := range t.rows {
		for _, column := range t.columns {
			if id := r.cell(column); strings.ContainsAny(id, " \t,;|") && !r.cells[column].quoted {
				return errorAt(t.rows[odd].line, "this line is split at %q and most at %q, which is ambiguous beside the id %.40q "+
					"on line %d: use one separator, and two ids on each line", t.rows[odd].separator, t.usual, id, r.line)
			}
		}
	}
	return nil
}

var (
	weight      = regexp.MustCompile(`(?i)^([-+($€£]*\.?\d.*|-?|n/?a|nan|null|none|inf)$`)
	wholeNumber = regexp.MustCompile(`^0*(\d+)(\.0+)?$`)
	// garbled matches what a spreadsheet or a data frame leaves in place of an id.
	garbled    = regexp.MustCompile(`^(NaN|[nN]/[aA]|#N/A|#[A-Z/0]+[!?]|\d(\.\d+)?[eE]\+\d+)$`)
	twoNumbers = regexp.MustCompile(`^\d+[ ,;]+[\d.]+$`)
)

func isWeight(text string) bool { return weight.MatchString(text) }

// checkRow refuses a row in which the link's ends are not certain.
func (t *table) checkRow(r row, ids map[string]int) error {
	if r.err != nil {
		return r.err
	}
	for _, column := range t.columns {
		if id := r.cell(column); id == "" {
			return errorAt(r.line, `a link needs two ids, but found %.60q; write #node "ID" for a node without links`, trim(r.text))
		} else if !r.cells[column].quoted && twoNumbers.MatchString(id) {
			return errorAt(r.line, "%.40q could be one id or two: use one separator, or quote it", id)
		} else if !r.cells[column].quoted && garbled.MatchString(id) {
			return errorAt(r.line, "%.40q looks like a missing or rounded value: restore the id, or quote it", id)
		}
	}
	extra := r.cells[max(t.columns[0], t.columns[1])+1:]
	if len(extra) == 0 || t.header != nil && len(r.cells) <= len(t.header.cells) && r.separator != spaces {
		return nil
	}
	// Text beside a link is a remark only if every row has one, and it is no id.
	first, last := t.rows[0], t.rows[len(t.rows)-1]
	isRemark := (r.separator != spaces || t.header != nil && len(r.cells) == len(t.header.cells)) &&
		len(t.rows) > 1 && ids[keyOf(extra[0].text)] == 0 && len(first.cells) == len(r.cells) && len(last.cells) == len(r.cells)
	switch {
	case !isWeight(extra[0].text) && !isRemark:
		return errorAt(r.line, "found %.40q after two ids, and it is not a weight: "+
			"quote an id that holds a space or a separator, or name the columns in a header", extra[0].text)
	case len(extra) > 1 && (t.header == nil || len(r.cells) > len(t.header.cells)):
		return errorAt(r.line, "%d columns could be an adjacency list or a matrix: "+
			`write one link a line, or name every column in a header with "source" and "target"`, len(r.cells))
	}
	return nil
}
