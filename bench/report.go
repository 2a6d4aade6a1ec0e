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

func (o *options) report(w io.Writer, rows []row, measured results) {
	counted := "on loopback in a network namespace of its own"
	if !isolated() {
		counted = "on the machine's loopback, **with any other program's traffic**"
	}
	fmt.Fprintf(w, "%d cores, %s/%s, %s. %d repetitions of %v; medians, with the least and the greatest. Off the LAN, bytes are counted %s.\n\n",
		runtime.NumCPU(), runtime.GOOS, runtime.GOARCH, runtime.Version(), o.repeat, o.period, counted)
	fmt.Fprintf(w, "Settings: `%s`\n", strings.Join(append([]string{o.tuning.String()}, o.set...), " "))
	if o.shrink > 1 {
		fmt.Fprintf(w, "\n**Clusters and stores are up to %d times smaller than the rows say.**\n", o.shrink)
	}
	if o.tuning["lan.mbit"]+o.tuning["lan.members"]+o.tuning["lan.kib"] > 0 {
		fmt.Fprintln(w, "\n**The LAN's rate, members or bytes are those of the settings, whatever the rows say.**")
	}
	if o.profiles != "" {
		fmt.Fprintln(w, "\n**peerd was being profiled, which slows it.**")
	}
	for i, r := range rows {
		if i == 0 || r.section != rows[i-1].section {
			fmt.Fprintf(w, "\n### %s\n\n| Row | Measure | peerd | Against | Its figure | peerd ÷ it |\n|---|---|--:|---|--:|--:|\n", r.section)
		}
		fmt.Fprintf(w, "| %s |\n", strings.Join(r.columns(measured), " | "))
	}
}

func (r row) columns(measured results) []string {
	ours, theirs := measured.values(r.ours), measured.values(r.theirs)
	var ratios []float64
	for i := range min(len(ours), len(theirs)) {
		ratios = append(ratios, ours[i]/theirs[i])
	}
	columns := []string{r.name, r.title, spread(ours), r.against, "", ""}
	if r.theirs.stage != nil {
		columns[4], columns[5] = spread(theirs), spread(ratios)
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
