package transfer

import (
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire/transferpb"
)

const (
	// A measurement of the link is good for rateLife.
	rateLife = time.Minute
	// Padding begins after gaugeDelay, in case real bulk does the job. It ends after gaugeTime or gaugeChunks.
	gaugeDelay  = 300 * time.Millisecond
	gaugeTime   = 250 * time.Millisecond
	gaugeChunks = 32
)

var padding = make([]byte, payload.ChunkBytes)

// gauge measures the link with padding, when a source is held back by a rate that is old or only
// assumed. Otherwise a fast link that has never carried bulk would be paced like a slow one.
type gauge struct {
	*shelf
	// The padding begins at, or zero. left counts the chunks that it may still take.
	at   time.Duration
	left int
}

func (g *gauge) request() {
	if g.at == 0 && (g.uplink.sampledAt == 0 || g.now-g.uplink.sampledAt > rateLife) {
		g.at, g.left = g.now+gaugeDelay, gaugeChunks
	}
}

// pad gives idle neighbors a chunk of padding each, of a blob that nobody pulls.
func (g *gauge) pad() {
	if g.at == 0 || !g.reached(g.at) {
		return
	}
	measured := g.left == gaugeChunks && g.uplink.sampledAt > g.at-gaugeDelay
	if measured || g.reached(g.at+gaugeTime) {
		g.at = 0
		for _, p := range g.known {
			p.wants = slices.DeleteFunc(p.wants, func(w *want) bool { return w.blob() == step.Blob{} })
		}
		return
	}
	for _, p := range g.known {
		if g.left > 0 && p.neighbor && p.linked && !p.local && !p.rangesOnly && len(p.wants) == 0 {
			p.wants = append(p.wants, &want{name: &transferpb.Name{Blob: make([]byte, len(step.Blob{}))}, since: g.now, data: padding})
			g.left--
		}
	}
}
