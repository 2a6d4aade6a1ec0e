package main

import (
	"fmt"
	"io"
	"math"
	"runtime"
	"slices"
	"strconv"
	"strings"
)

// target bounds a row's ratio, or with own set, peerd's own figure.
type target struct {
	bound        float64
	atLeast, own bool
}

func (t target) String() string {
	if t.bound == 0 {
		return ""
	}
	subject, sign := "ratio", "≤"
	if t.own {
		subject = "peerd"
	}
	if t.atLeast {
		sign = "≥"
	}
	return fmt.Sprintf("%s %s %g", subject, sign, t.bound)
}

// verdict goes by the median, and says when the repetitions disagree.
func (t target) verdict(values []float64) string {
	met := func(value float64) bool { return value == t.bound || (value > t.bound) == t.atLeast }
	verdict := "**no**"
	if met(median(values)) {
		verdict = "yes"
	}
	if met(slices.Min(values)) != met(slices.Max(values)) {
		verdict += ", within the spread"
	}
	return verdict
}

func (o *options) report(w io.Writer, rows []row, measured results) {
	counted := "on loopback in a network namespace of its own"
	if !isolated() {
		counted = "on the machine's loopback, **with any other program's traffic**"
	}
	fmt.Fprintf(w, "%d cores, %s/%s, %s. %d repetitions of %v; medians, with the least and the greatest. Bytes are counted %s.\n\n",
		runtime.NumCPU(), runtime.GOOS, runtime.GOARCH, runtime.Version(), o.repeat, o.period, counted)
	fmt.Fprintf(w, "Settings: `%s`\n", strings.Join(append([]string{o.tuning.String()}, o.set...), " "))
	if o.shrink > 1 {
		fmt.Fprintf(w, "\n**Clusters and stores are up to %d times smaller than the rows say, so no target is judged.**\n", o.shrink)
	}
	for i, r := range rows {
		if i == 0 || r.section != rows[i-1].section {
			fmt.Fprintf(w, "\n### %s\n\n| Row | Measure | peerd | Against | Its figure | Ratio | Target | Met |\n|---|---|--:|---|--:|--:|---|---|\n", r.section)
		}
		fmt.Fprintf(w, "| %s |\n", strings.Join(r.columns(measured, o.shrink == 1 && o.profiles == ""), " | "))
	}
}

func (r row) columns(measured results, judge bool) []string {
	ours, theirs := measured.values(r.ours), measured.values(r.theirs)
	var ratios []float64
	for i := range min(len(ours), len(theirs)) {
		ratios = append(ratios, ours[i]/theirs[i])
	}
	columns := []string{r.name, r.title, spread(ours), r.against, "", "", r.target.String(), ""}
	if r.theirs.stage != nil {
		columns[4], columns[5] = spread(theirs), spread(ratios)
	}
	judged := ratios
	if r.target.own {
		judged = ours
	}
	if judge && r.target.bound != 0 && len(judged) > 0 {
		columns[7] = r.target.verdict(judged)
	}
	return columns
}

func spread(values []float64) string {
	switch len(values) {
	case 0:
		return "not measured"
	case 1:
		return rounded(values[0])
	}
	return fmt.Sprintf("%s (%s–%s)", rounded(median(values)), rounded(slices.Min(values)), rounded(slices.Max(values)))
}

// rounded keeps three digits, or all before the point.
func rounded(value float64) string {
	decimals := 0
	if value > 0 && value < 100 {
		decimals = 2 - int(math.Floor(math.Log10(value)))
	}
	return strconv.FormatFloat(value, 'f', decimals, 64)
}
