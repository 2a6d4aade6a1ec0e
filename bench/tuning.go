package main

import (
	"fmt"
	"maps"
	"runtime"
	"slices"
	"strconv"
	"strings"
)

// tuning holds the settings whose best value depends on the machine.
type tuning map[string]int

func defaultTuning() tuning {
	return tuning{
		// A window is how many messages may be short of the slowest member. It keeps
		// GossipSub from dropping, and bounds the time to drain. Tried, on 2 cores:
		// 32 to 1,024 for GossipSub, which gains from a wider one, and 1,024 to 16,384
		// for CometBFT, which peaked in between.
		"peerd.window":     4096,
		"gossipsub.window": 1024,
		"ordered.window":   16384,
		"cometbft.window":  4096,

		// Every member's GOMAXPROCS. The members share the cores, and on 2 of them a
		// second thread made each of the three systems slower.
		"procs": 1,

		// The application's batches: messages in one, and how many are under way.
		// Neither 64 nor 1,024 in one gained anything.
		"gossipsub.batch":        256,
		"gossipsub.batch_window": 8,
		// One for each core, as by default. A single one saved no CPU time.
		"gossipsub.validators": runtime.NumCPU(),
		// 1 sends from the source to all its neighbors, not only its mesh. That was no quicker.
		"gossipsub.flood": 0,
		// On the LAN a mesh of 6 took twice as long, and one of 2 was no quicker with
		// gossip, and did not finish without.
		"gossipsub.lan_mesh": 3,
		// 1 lets it offer messages to neighbors outside its mesh, as it does by default.
		// They then fetch from the source what is still queued for the mesh, which more
		// than doubled the time.
		"gossipsub.lan_gossip": 0,

		// Shorter timers cut the wait at each hop, and poll harder. Gossip every 0.5
		// or 5 ms, and a flush after 2 ms, were no better.
		"cometbft.gossip_us": 2000,
		"cometbft.flush_us":  100,
		"cometbft.block_kib": 4096,

		// These replace the figures of every row on the LAN, and -shrink leaves them
		// alone. 0 keeps the row's own. lan.kib is the payload, of all senders together.
		"lan.mbit":    0,
		"lan.members": 0,
		"lan.kib":     0,
		// What a link may send at once after a rest. 0 is 16 KiB for each 20 Mbit/s.
		"lan.bucket_kib": 0,
		// How long a link's queue is, before it drops packets.
		"lan.queue_ms": 200,
		// 1 makes TCP use CUBIC, whatever the machine's default. CUBIC fills a queue that BBR keeps short.
		"lan.cubic": 0,
	}
}

func (t tuning) String() string {
	var pairs []string
	for _, key := range slices.Sorted(maps.Keys(t)) {
		pairs = append(pairs, fmt.Sprintf("%s=%d", key, t[key]))
	}
	return strings.Join(pairs, " ")
}

// Set implements flag.Value.
func (t tuning) Set(assignment string) error {
	const limit = 1 << 18
	key, text, _ := strings.Cut(assignment, "=")
	if _, known := t[key]; !known {
		return fmt.Errorf("the keys, with their values, are %s", t)
	}
	least := min(defaultTuning()[key], 1)
	value, err := strconv.Atoi(text)
	if err != nil || value < least || value > limit {
		return fmt.Errorf("%s must be a number from %d to %d", key, least, limit)
	}
	t[key] = value
	return nil
}
