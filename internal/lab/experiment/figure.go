package experiment

import (
	"bytes"
	"cmp"
	"encoding/csv"
	"fmt"
	"io"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"gonum.org/v1/gonum/stat"
	"gonum.org/v1/gonum/stat/distuv"
)

// Figure is one plot and its data.
type Figure struct {
	// Name is the name of its files, such as "routing-messages".
	Name  string
	Title string
	X, Y  Axis
	// Series are drawn in this order, each in a style of its own.
	Series []Series
	// References are what the paper reports or the theory predicts.
	References []Reference
	// Summary says the result in a few lines, for the terminal.
	Summary []string
}

// Axis describes one quantity.
type Axis struct {
	// Label names the quantity, and Unit, if it has one, its unit.
	Label, Unit string
	// Log makes the axis logarithmic. Points at zero are then only in the CSV.
	Log bool
}

func (a Axis) String() string {
	if a.Unit == "" {
		return a.Label
	}
	return a.Label + " (" + a.Unit + ")"
}

// Series is one curve. Its points are in order of X.
type Series struct {
	Name   string
	Points []Point
}

// Point holds the independent samples taken at one X, at least one.
type Point struct {
	X       float64
	Samples []float64
}

// Reference is a dashed curve through X and Y. With no X it is level at Y[0];
// with no Y it is upright at X[0].
type Reference struct {
	Name string
	X, Y []float64
}

// Add records samples at x in the named series, which it adds if it is new.
func (f *Figure) Add(series string, x float64, samples ...float64) {
	if len(samples) == 0 {
		return
	}
	i := slices.IndexFunc(f.Series, func(s Series) bool { return s.Name == series })
	if i < 0 {
		i, f.Series = len(f.Series), append(f.Series, Series{Name: series})
	}
	s := &f.Series[i]
	j, found := slices.BinarySearchFunc(s.Points, x, func(p Point, x float64) int { return cmp.Compare(p.X, x) })
	if !found {
		s.Points = slices.Insert(s.Points, j, Point{X: x})
	}
	s.Points[j].Samples = append(s.Points[j].Samples, samples...)
}

// At returns a series' point at x, which has no samples if there is none.
func (f *Figure) At(series string, x float64) Point {
	for _, s := range f.Series {
		if i := slices.IndexFunc(s.Points, func(p Point) bool { return p.X == x }); s.Name == series && i >= 0 {
			return s.Points[i]
		}
	}
	return Point{X: x}
}

// Summarize adds a line to the summary.
func (f *Figure) Summarize(format string, args ...any) {
	f.Summary = append(f.Summary, fmt.Sprintf(format, args...))
}

// Mean is the samples' mean.
func (p Point) Mean() float64 { return stat.Mean(p.Samples, nil) }

// Margin is half the width of the mean's 95% confidence interval, by Student's
// t. It is zero for a single sample, which has no interval.
func (p Point) Margin() float64 {
	n := float64(len(p.Samples))
	if n < 2 {
		return 0
	}
	return distuv.StudentsT{Sigma: 1, Nu: n - 1}.Quantile(0.975) * stat.StdDev(p.Samples, nil) / math.Sqrt(n)
}

// String gives the mean and its margin, as in "12.35 ± 0.41".
func (p Point) String() string {
	if len(p.Samples) < 2 {
		return number(p.Mean(), 4)
	}
	return number(p.Mean(), 4) + " ± " + number(p.Margin(), 2)
}

// Save writes NAME.csv and NAME.svg in dir, which it creates, and returns their paths.
func (f *Figure) Save(dir string) (paths []string, err error) {
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return nil, err
	}
	for _, format := range []struct {
		extension string
		write     func(io.Writer) error
	}{{".csv", f.WriteCSV}, {".svg", f.WriteSVG}} {
		var content bytes.Buffer
		path := filepath.Join(dir, f.Name+format.extension)
		if err := format.write(&content); err != nil {
			return paths, fmt.Errorf("%s: %w", path, err)
		}
		if err := os.WriteFile(path, content.Bytes(), 0o644); err != nil {
			return paths, err
		}
		paths = append(paths, path)
	}
	return paths, nil
}

// WriteCSV writes a row for each point: its series, X, mean, confidence
// interval and number of samples.
func (f *Figure) WriteCSV(w io.Writer) error {
	rows := [][]string{{"series", inert(f.X.String()), inert(f.Y.String()), "ci95_low", "ci95_high", "samples"}}
	for _, s := range f.Series {
		for _, p := range s.Points {
			mean, low, high := p.Mean(), "", ""
			if margin := p.Margin(); len(p.Samples) > 1 {
				low, high = number(mean-margin, 8), number(mean+margin, 8)
			}
			rows = append(rows, []string{inert(s.Name), number(p.X, 12), number(mean, 8), low, high, strconv.Itoa(len(p.Samples))})
		}
	}
	return csv.NewWriter(w).WriteAll(rows)
}

// inert keeps a spreadsheet from running text as a formula.
func inert(text string) string {
	if strings.IndexAny(strings.TrimLeft(text, " "), "=+-@\t\r\n") == 0 {
		return "'" + text
	}
	return text
}

// number rounds to so many significant digits, with an exponent only at extremes.
func number(value float64, digits int) string {
	text := strconv.FormatFloat(value, 'g', digits, 64)
	if rounded, _ := strconv.ParseFloat(text, 64); math.Abs(rounded) >= 1 && math.Abs(rounded) < 1e9 {
		return strconv.FormatFloat(rounded, 'f', -1, 64)
	}
	return text
}
