package broadcast

import "time"

// What one source can make a member do. docs/limits.md lists these.
const (
	// A batch costs its size plus batchCost. A member takes about 2,000 small
	// batches or 128 MiB a second from a source; the rest waits for repair. An
	// honest source keeps to half of that, by making larger batches.
	batchCost   = 64 << 10
	sourceRate  = 128 << 20
	sourceBurst = 128 << 20

	// Batches wait in memory for their turn, their certificate or their chunks.
	// Each counts as its size plus entryCost. A stream's next batch may use
	// twice the source's share, so that later ones cannot crowd it out.
	entryCost     = 2 << 10
	heldPerSource = 8 << 20
	heldInAll     = 64 << 20
	// idleLife is how long batches stay in memory while their stream stands still.
	idleLife = time.Minute

	// pullsPerSource bounds the large payloads on disk but not delivered. One above
	// smallPayload counts twice.
	pullsPerSource = 8
	smallPayload   = 1 << 20
	// bodiesAhead bounds the detached bodies that are being pulled, and how far ahead of their turn.
	bodiesAhead = 48
	// bodyTimeout is the least that a stream waits for such a body before repair steps in.
	bodyTimeout = 2 * time.Second
	// pullLife allows the largest payload 110 KiB a second, if others of its source wait.
	pullLife = 10 * time.Minute
	// A pull that has had no chunk for starvedLife makes way for one that waits.
	starvedLife = 15 * time.Second

	// streamsPerSource is how many of a source's streams a member remembers. A
	// source opens up to two at each start.
	streamsPerSource = 1024
	// votesPerSource bounds a replica's signatures on undelivered batches.
	votesPerSource = 1024

	// recentBatches is how many delivered batches of a stream stay in memory,
	// without their bodies, to recognise copies by.
	recentBatches = 64
)

// What one neighbor can make a member do.
const (
	// A neighbor's offers are kept up to offersPerSource for one source, and offersPerPeer
	// in all. Every source has room for leastOffers beyond that.
	offersPerSource = streamsPerSource + 64
	offersPerPeer   = 16 << 10
	leastOffers     = 4
	fetchesPerPeer  = 2
	// maxRefused is how many streams are remembered as not worth fetching.
	maxRefused = 16 << 10
	// Serving costs the bytes served plus serveCost for each request.
	serveCost  = 64 << 10
	serveRate  = 64 << 20
	serveBurst = 16 << 20
	// mute is how long a neighbor goes unheard after it sent a bad signature,
	// which an honest one never relays.
	mute = 250 * time.Millisecond
)
