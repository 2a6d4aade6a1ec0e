package scenario

import (
	"testing"
	"time"

	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/courierpb"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
	"github.com/peerd/peerd/internal/core/wire/transferpb"
	"github.com/peerd/peerd/internal/lab/sim"
)

// routedIn returns the ordered log's routed message in a frame, or nil.
func routedIn(p step.Proto, data []byte) *pbftpb.Routed {
	var frame courierpb.Frame
	routed := &pbftpb.Routed{}
	if p != step.Courier || !wire.Decode(data, &frame) || frame.Proto != uint32(step.PBFT) || !wire.Decode(frame.Data, routed) {
		return nil
	}
	return routed
}

func tellFrame(from, to *sim.Member, frame *pbftpb.Frame) {
	to.Tell(step.PBFT, step.Frame{From: from.ID, Data: wire.Encode(frame)})
}

// The primary keeps its pre-prepares from the source, which is a neighbor of every replica.
// In their place it sends each block as history without a certificate, and is asked for the rest.
func TestAPrimaryCannotHoldASourcesFetch(t *testing.T) {
	const pause = 100 * time.Millisecond
	for _, index := range []int{4, 1} {
		commits := map[string]int{}
		for _, lie := range []string{"none", "hold the fetch"} {
			c := formed(t, Options{Sim: sim.Config{Seed: 1, Replicas: 4}, Members: 5}, 4)
			liar, source, asked := c.Members[0], c.Members[index], false
			c.Distrust(liar)
			c.Filter = func(from, to *sim.Member, p step.Proto, data []byte) bool {
				var frame pbftpb.Frame
				if from == source && to == liar && p == step.PBFT && wire.Decode(data, &frame) && frame.GetFetch() > 0 {
					asked = true
				}
				if lie == "none" || from != liar || to != source {
					return true
				}
				block := routedIn(p, data).GetPrePrepare().GetBlock()
				if block != nil {
					c.After(3*time.Millisecond, func() {
						height := uint64(0)
						if asked {
							tellFrame(liar, source, &pbftpb.Frame{Kind: &pbftpb.Frame_History{History: &pbftpb.History{Blocks: []*pbftpb.Block{block}}}})
						} else {
							height = 1 << 40
						}
						asked = false
						tellFrame(liar, source, &pbftpb.Frame{Kind: &pbftpb.Frame_Progress{Progress: &pbftpb.Progress{Height: height}}})
					})
				}
				return block == nil && p != step.PBFT
			}
			n, longest := client(c, source, pause)
			commits[lie] = n
			if 3*n < commits["none"] || longest > acceptLimit {
				t.Errorf("source %d: the commits are %v, with a wait of %v", index, commits, longest)
			}
		}
	}
}

// A liar that is the first supplier of an honest payload sends two chunks every 200 ms, in
// step with the trials as far as it can tell. The round trip is 10 ms.
func TestASupplierCannotForeseeItsTrials(t *testing.T) {
	const hop = 5 * time.Millisecond
	took := map[bool]time.Duration{}
	for _, lies := range []bool{false, true} {
		// The source is no neighbor of the victim. Members 1 and 2 relay between them.
		c := NewCluster(Options{
			Sim:   sim.Config{Faults: 1, MinDelay: hop, MaxDelay: hop},
			Links: [][]int{{1, 2}, {0, 3}, {0, 3}, {1, 2}}, Protos: []step.Proto{step.Broadcast, step.Courier, step.Transfer},
		})
		c.Run(time.Second)
		victim := c.Members[3]
		var liar *sim.Member
		next := uint32(0)
		c.Filter = func(from, to *sim.Member, p step.Proto, data []byte) bool {
			var frame transferpb.Frame
			if !lies || p != step.Transfer || !wire.Decode(data, &frame) {
				return true
			}
			if from == victim && liar == nil {
				liar = to
				c.Distrust(liar)
				var drip func()
				drip = func() {
					for end := next + 2; next < min(end, 128); next++ {
						chunk := liar.Disk().Blob(step.Blob(frame.Blob))[next*payload.ChunkBytes:][:payload.ChunkBytes]
						victim.Tell(step.Transfer, step.Frame{From: liar.ID, Data: wire.Encode(&transferpb.Frame{Blob: frame.Blob, Index: next, Data: chunk})})
					}
					c.After(200*time.Millisecond, drip)
				}
				c.After(200*time.Millisecond+hop, drip)
			}
			return from != liar || to != victim
		}
		start := c.Now()
		c.Publish(c.Members[0], step.Signed, 128*payload.ChunkBytes)
		c.RunUntil(time.Minute, func() bool { return len(victim.Log()) > 0 })
		took[lies] = c.Now() - start
	}
	if took[true] > 64*2*hop+time.Second {
		t.Errorf("8 MiB took %v beside the liar, and %v without. Two chunks a round trip would take %v", took[true], took[false], 64*2*hop)
	}
}
