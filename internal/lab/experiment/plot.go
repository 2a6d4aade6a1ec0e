package experiment

import (
	"image/color"
	"io"
	"math"
	"strings"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/font"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgsvg"
)

const (
	plotWidth, plotHeight = 460, 310 // in points, without the legend
	padding               = 12
	legendRowHeight       = 16
	// maxMarkers is the most points of a series that get a marker and an error
	// bar. A longer series is a line within a band.
	maxMarkers = 40
)

var (
	// palette is Okabe and Ito's, which the color-blind can tell apart.
	palette = []color.NRGBA{
		{0, 114, 178, 255}, {213, 94, 0, 255}, {0, 158, 115, 255}, {204, 121, 167, 255},
		{230, 159, 0, 255}, {86, 180, 233, 255}, {0, 0, 0, 255},
	}
	markers = []draw.GlyphDrawer{
		draw.CircleGlyph{}, draw.SquareGlyph{}, draw.TriangleGlyph{}, draw.CrossGlyph{}, draw.RingGlyph{}, draw.PlusGlyph{},
	}
	dashes = [][]vg.Length{{6, 3}, {1.5, 2.5}, {8, 2, 1.5, 2}, {3, 5}}
)

func sans(size vg.Length) font.Font {
	return font.Font{Typeface: "Liberation", Variant: "Sans", Size: size}
}

// WriteSVG plots the means with their 95% confidence intervals. The legend
// stands beside the axes, so it hides no data.
func (f *Figure) WriteSVG(w io.Writer) error {
	c := newChart(f)
	for i, s := range f.Series {
		if err := c.addSeries(i, s); err != nil {
			return err
		}
	}
	for _, r := range f.References {
		c.include(r)
	}
	fitAxis(&c.X, f.X, false)
	fitAxis(&c.Y, f.Y, true)
	for i, r := range f.References {
		if err := c.addReference(i, r); err != nil {
			return err
		}
	}

	width := max(plotWidth, c.Title.TextStyle.Width(f.Title)+2*padding)
	height := max(plotHeight, vg.Length(legendRowHeight*(len(f.Series)+len(f.References)+3)))
	legendWidth := c.legendWidth + c.legend.ThumbnailWidth + 2*padding
	svg := vgsvg.New(width+legendWidth, height)
	page := draw.New(svg)
	page.SetColor(color.White)
	page.Fill(page.Path())
	c.Draw(draw.Crop(page, padding, -legendWidth-padding, padding, -padding))
	c.legend.Draw(draw.Crop(page, width, 0, 0, -3*padding))
	var text strings.Builder
	if _, err := svg.WriteTo(&text); err != nil {
		return err
	}
	// Arial has the same widths, and is there on machines that lack Liberation.
	_, err := io.WriteString(w, strings.ReplaceAll(text.String(), ":Liberation Sans;", ":Liberation Sans,Arial,sans-serif;"))
	return err
}

type chart struct {
	*plot.Plot
	figure      *Figure
	legend      plot.Legend
	legendWidth vg.Length
}

func newChart(f *Figure) *chart {
	c := &chart{Plot: plot.New(), figure: f, legend: plot.NewLegend()}
	c.Title.Text, c.Title.TextStyle.Font, c.Title.Padding = f.Title, sans(12), padding
	c.legend.Top, c.legend.Left, c.legend.TextStyle.Font, c.legend.Padding = true, true, sans(10), 4
	grid := plotter.NewGrid()
	grid.Vertical.Color, grid.Horizontal.Color = color.Gray{230}, color.Gray{230}
	c.Add(grid)
	return c
}

func (c *chart) name(text string, thumbnails ...plot.Thumbnailer) {
	c.legend.Add(text, thumbnails...)
	c.legendWidth = max(c.legendWidth, c.legend.TextStyle.Width(text))
}

func (a Axis) shows(value float64) bool {
	return !math.IsNaN(value) && !math.IsInf(value, 0) && (!a.Log || value > 0)
}

// estimates are a series' means, and how far its intervals reach from them.
type estimates struct {
	plotter.XYs
	plotter.YErrors
}

func (c *chart) estimate(s Series) (e estimates) {
	for _, p := range s.Points {
		mean, margin := p.Mean(), p.Margin()
		if !c.figure.X.shows(p.X) || !c.figure.Y.shows(mean) {
			continue
		}
		// An interval is drawn no lower than the quantity can go.
		below := margin
		if c.figure.Y.Log {
			below = min(margin, 0.9*mean)
		} else if mean >= 0 {
			below = min(margin, mean)
		}
		e.XYs = append(e.XYs, plotter.XY{X: p.X, Y: mean})
		e.YErrors = append(e.YErrors, struct{ Low, High float64 }{below, margin})
	}
	return e
}

func (c *chart) addSeries(index int, s Series) error {
	e, ink := c.estimate(s), palette[index%len(palette)]
	line, points, err := plotter.NewLinePoints(e.XYs)
	if err != nil {
		return err
	}
	line.Color, line.Width = ink, 1.3
	points.Color, points.Radius, points.Shape = ink, 2.8, markers[index%len(markers)]
	if len(e.XYs) > maxMarkers {
		if index >= len(palette) {
			line.Dashes = dashes[(index/len(palette)-1)%len(dashes)]
		}
		c.name(s.Name, line)
		return c.addBand(e, line, ink)
	}
	c.name(s.Name, line, points)
	bars, err := plotter.NewYErrorBars(e)
	if err == nil && len(e.XYs) > 0 {
		bars.Color, bars.Width, bars.CapWidth = ink, 0.7, 4
		c.Add(bars, line, points)
	}
	return err
}

func (c *chart) addBand(e estimates, line *plotter.Line, ink color.NRGBA) error {
	outline := make(plotter.XYs, 2*len(e.XYs))
	for i, p := range e.XYs {
		outline[i] = plotter.XY{X: p.X, Y: p.Y + e.YErrors[i].High}
		outline[len(outline)-1-i] = plotter.XY{X: p.X, Y: p.Y - e.YErrors[i].Low}
	}
	band, err := plotter.NewPolygon(outline)
	if err == nil {
		ink.A = 50
		band.Color, band.Width = ink, 0
		c.Add(band, line)
	}
	return err
}

// include widens the axes to hold a reference.
func (c *chart) include(r Reference) {
	widen := func(axis *plot.Axis, a Axis, values []float64) {
		for _, value := range values {
			if a.shows(value) {
				axis.Min, axis.Max = min(axis.Min, value), max(axis.Max, value)
			}
		}
	}
	widen(&c.X, c.figure.X, r.X)
	widen(&c.Y, c.figure.Y, r.Y)
}

func (c *chart) addReference(index int, r Reference) error {
	switch {
	case len(r.X) == 0 && len(r.Y) > 0:
		r.X, r.Y = []float64{c.X.Min, c.X.Max}, []float64{r.Y[0], r.Y[0]}
	case len(r.Y) == 0 && len(r.X) > 0:
		r.X, r.Y = []float64{r.X[0], r.X[0]}, []float64{c.Y.Min, c.Y.Max}
	}
	var xys plotter.XYs
	for i := range min(len(r.X), len(r.Y)) {
		if c.figure.X.shows(r.X[i]) && c.figure.Y.shows(r.Y[i]) {
			xys = append(xys, plotter.XY{X: r.X[i], Y: r.Y[i]})
		}
	}
	line, points, err := plotter.NewLinePoints(xys)
	switch {
	case err != nil || len(xys) == 0:
	case len(xys) == 1:
		points.Color, points.Radius, points.Shape = color.Gray{70}, 5, markers[(index+1)%len(markers)]
		c.Add(points)
		c.name(r.Name, points)
	default:
		line.Color, line.Dashes = color.Gray{70}, dashes[index%len(dashes)]
		c.Add(line)
		c.name(r.Name, line)
	}
	return err
}
