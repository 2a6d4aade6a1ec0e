package topofile

import (
	"bufio"
	"fmt"
	"html"
	"io"
	"math"
	"math/cmplx"
	"slices"
	"unicode/utf8"

	"github.com/peerd/peerd/internal/core/graph"
)

// maxLaidOut is the most nodes that are placed by their distances, at a cost
// that grows with the square. More stand on a circle.
const maxLaidOut = 500

// WriteSVG draws the graph, with each node's id beside it.
func (t *Topology) WriteSVG(w io.Writer) error {
	if err := t.checkIDs(); err != nil {
		return err
	}
	longest := 0
	for _, id := range t.Nodes {
		longest = max(longest, utf8.RuneCountInString(id))
	}
	labelWidth := 7.5 * float64(longest)
	side := math.Sqrt(float64(len(t.Nodes))) * max(110, 1.6*min(labelWidth, 150))
	margin := complex(30+labelWidth/2, 40)
	places, size := fit(layout(t.Links), side)
	size += 2 * margin

	out := bufio.NewWriter(w)
	fmt.Fprintf(out, `<svg xmlns="http://www.w3.org/2000/svg" width="%.0[1]f" height="%.0[2]f" viewBox="%.0[3]f %.0[4]f %.0[1]f %.0[2]f">
<rect x="%.0[3]f" y="%.0[4]f" width="100%%" height="100%%" fill="white"/>
<g stroke="#9aa7b4">
`, real(size), imag(size), -real(margin), -imag(margin))
	for _, e := range graph.Edges(t.Links) {
		p, q := places[e[0]], places[e[1]]
		fmt.Fprintf(out, `<line x1="%.1f" y1="%.1f" x2="%.1f" y2="%.1f"/>`+"\n", real(p), imag(p), real(q), imag(q))
	}
	fmt.Fprintln(out, `</g>`+"\n"+`<g font-family="sans-serif" font-size="13" text-anchor="middle">`)
	for v, p := range places {
		// The first copy of the id is a halo that keeps it legible over edges.
		fmt.Fprintf(out, `<g transform="translate(%.1f %.1f)"><circle r="6" fill="#0072b2"/>`+
			`<text y="-10" stroke="white" stroke-width="4" aria-hidden="true">%[3]s</text><text y="-10">%[3]s</text></g>`+"\n",
			real(p), imag(p), html.EscapeString(t.Nodes[v]))
	}
	fmt.Fprintln(out, "</g>\n</svg>")
	return out.Flush()
}

// layout places nodes so that distances on the page resemble those in the graph,
// by stress majorization (Gansner, Koren and North). A place is x + yi.
func layout(adj [][]int) []complex128 {
	const sweeps = 200
	n := len(adj)
	places := make([]complex128, n)
	for v := range places {
		places[v] = cmplx.Rect(1, 2*math.Pi*float64(v)/float64(n))
	}
	if n < 3 || n > maxLaidOut {
		return places
	}
	hops := hopsBetween(adj)
	for sweep := range sweeps {
		for v := range places {
			var sum complex128
			var weights float64
			for u, h := range hops[v] {
				if away := places[v] - places[u]; away != 0 {
					// Even weights settle the outline first; then neighbors count most.
					weight, length := 1.0, math.Sqrt(real(away)*real(away)+imag(away)*imag(away))
					if sweep >= sweeps/2 {
						weight = 1 / float64(h*h)
					}
					sum += complex(weight, 0) * (places[u] + away*complex(float64(h)/length, 0))
					weights += weight
				}
			}
			places[v] = sum / complex(weights, 0)
		}
	}
	return places
}

// hopsBetween returns all distances, with separate components a little farther
// apart than any two connected nodes.
func hopsBetween(adj [][]int) [][]int {
	hops, farthest := make([][]int, len(adj)), 0
	for v := range adj {
		hops[v] = graph.Distances(adj, v)
		farthest = max(farthest, slices.Max(hops[v]))
	}
	for _, row := range hops {
		for u := range row {
			if row[u] < 0 {
				row[u] = farthest + 1
			}
		}
	}
	return hops
}

// fit moves and scales places into a box at the origin whose longer side is given.
func fit(places []complex128, side float64) (fitted []complex128, size complex128) {
	if len(places) < 2 {
		return make([]complex128, len(places)), 0
	}
	low, high := places[0], places[0]
	for _, p := range places {
		low = complex(min(real(low), real(p)), min(imag(low), imag(p)))
		high = complex(max(real(high), real(p)), max(imag(high), imag(p)))
	}
	scale := complex(side/max(real(high-low), imag(high-low)), 0)
	for _, p := range places {
		fitted = append(fitted, (p-low)*scale)
	}
	return fitted, (high - low) * scale
}
