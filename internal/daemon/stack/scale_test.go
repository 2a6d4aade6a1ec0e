package stack_test

import (
	"fmt"
	"runtime"
	"testing"
	"time"

	"github.com/peerd/peerd/config"
	"github.com/peerd/peerd/expander"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/daemon/stack"
	"github.com/peerd/peerd/internal/lab/sim"
)

func heap() float64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc)
}

// grow forms a cluster, and reports what one member holds and, at rest, sends. The
// bytes are the frames' own, and the memory includes the simulator's share.
func grow(b *testing.B, members int, build func(index int) sim.Build) {
	const rest = 20 * time.Second
	before, w := heap(), sim.New(sim.Config{Faults: 1})
	for i := range members {
		m := w.Add(build(i))
		contact := w.Members[w.Rand.IntN(max(i, 1))]
		m.Discover(time.Second, func() *sim.Member {
			if w.Now() > rest {
				return nil
			}
			return contact
		})
	}
	w.Run(2 * rest)
	var frames, bytes float64
	w.Filter = func(_, _ *sim.Member, _ step.Proto, data []byte) bool {
		frames, bytes = frames+1, bytes+float64(len(data))
		return true
	}
	w.Run(rest)
	for _, m := range w.Members {
		if len(m.Neighbors.IDs) < expander.DefaultConfig().Degree {
			b.Fatalf("%s has only %d neighbors", m.Name, len(m.Neighbors.IDs))
		}
	}
	n := float64(members)
	b.ReportMetric((heap()-before)/n/1000, "kB/member")
	b.ReportMetric(frames/n/rest.Seconds(), "frames/member/s")
	b.ReportMetric(bytes/n/rest.Seconds(), "B/member/s")
	runtime.KeepAlive(w)
}

func BenchmarkScale(b *testing.B) {
	for _, members := range []int{100, 1000, 10_000} {
		b.Run(fmt.Sprint("overlay/", members), func(b *testing.B) {
			grow(b, members, func(int) sim.Build {
				return func(env func(step.Proto) step.Env) step.Machines {
					return step.Machines{step.Overlay: expander.New(env(step.Overlay), expander.DefaultConfig())}
				}
			})
		})
	}
	for _, members := range []int{64, 128} {
		b.Run(fmt.Sprint("all/", members), func(b *testing.B) {
			grow(b, members, func(index int) sim.Build {
				settings := config.Default("")
				settings.Name = fmt.Sprint("node", index)
				return func(env func(step.Proto) step.Env) step.Machines { return stack.Build(settings, nil, env) }
			})
		})
	}
}
