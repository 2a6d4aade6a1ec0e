package generals

import (
	"fmt"
	"os"
	"slices"
	"strconv"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/peerd/peerd/broadcast/courier"
	"github.com/peerd/peerd/internal/core/graph"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/generalspb"
	"github.com/peerd/peerd/internal/daemon/misbehave"
	"github.com/peerd/peerd/internal/lab/sim"
)

func runs(usual int) int {
	if n, err := strconv.Atoi(os.Getenv("PEERD_RUNS")); err == nil {
		return n
	}
	if testing.Short() {
		return max(1, usual/10)
	}
	return usual
}

// cluster is a simulated cluster whose first members are the replicas.
type cluster struct {
	*sim.World
	t testing.TB
	// edit, if set, may change each routed message for each receiver, and drops it on false.
	edit func(from, to int, msg *generalspb.Routed) bool
}

func newCluster(t testing.TB, seed, replicas int) *cluster {
	return newWiredCluster(t, seed, replicas, graph.Complete(replicas), nil)
}

func newWiredCluster(t testing.TB, seed, replicas int, links [][]int, modes map[int]misbehave.Mode) *cluster {
	c := &cluster{World: sim.New(sim.Config{Seed: uint64(seed), Replicas: replicas}), t: t}
	for i := range links {
		c.Add(func(env func(step.Proto) step.Env) step.Machines {
			courierEnv, agree := env(step.Courier), env(step.Agree)
			return step.Machines{
				step.Courier: misbehave.Courier(modes[i], courier.New(courierEnv, courier.Config{Faults: 1})),
				step.Agree:   misbehave.Agree(modes[i], edited{New(agree, Config{}), c, i}),
			}
		})
	}
	c.Wire(links)
	return c
}

// edited passes a machine's routed messages through the cluster's edit.
type edited struct {
	step.Machine
	c     *cluster
	index int
}

func (e edited) Step(now time.Duration, event step.Event, out *step.Output) {
	if e.Machine.Step(now, event, out); e.c.edit == nil {
		return
	}
	notes := out.Notes
	out.Notes = nil
	for _, note := range notes {
		sent := note.Event.(step.SendRouted)
		for _, to := range sent.To {
			var msg generalspb.Routed
			if wire.Decode(sent.Data, &msg) && e.c.edit(e.index, e.c.Member(to).Index, &msg) {
				out.Tell(step.Courier, step.SendRouted{To: []member.ID{to}, Proto: step.Agree, Data: wire.Encode(&msg)})
			}
		}
	}
}

// deliver hands a replica a copy of a routed message after a delay.
func (c *cluster) deliver(after time.Duration, from, to int, msg *generalspb.Routed) {
	event := step.Routed{From: c.Members[from].ID, Data: wire.Encode(proto.Clone(msg))}
	c.After(after, func() { c.Members[to].Tell(step.Agree, event) })
}

// absent as a value means that the replica's user never runs the command.
const absent = "-"

// agree runs a command on the replicas, up to five seconds apart, each with its value.
func (c *cluster) agree(command Agree, values ...string) []*sim.Result {
	calls := make([]*sim.Result, len(values))
	for i, value := range values {
		if value != absent {
			c.After(time.Duration(c.Rand.Int64N(int64(5*time.Second))), func() { calls[i] = c.call(i, command, value) })
		}
	}
	c.Run(time.Minute)
	return calls
}

func (c *cluster) call(replica int, command Agree, value string) *sim.Result {
	if command.Value = value; command.Instance == "" {
		command.Instance = "test"
	}
	return c.Members[replica].Call(step.Agree, command)
}

func (c *cluster) result(call *sim.Result) Result {
	c.t.Helper()
	if !call.Done || call.Err != nil {
		c.t.Fatalf("no decision: %+v", call)
	}
	return call.Value.(Result)
}

// common returns the result of the first replica that is not faulty, and whether
// all such replicas decided the same.
func (c *cluster) common(calls []*sim.Result, faulty ...int) (first Result, agreed bool) {
	c.t.Helper()
	seen := map[string]bool{}
	for i, call := range slices.Backward(calls) {
		if call != nil && !slices.Contains(faulty, i) {
			first = c.result(call)
			seen[fmt.Sprintf("%q %q", first.Decision, first.Vector)] = true
		}
	}
	return first, len(seen) == 1
}

func (c *cluster) expect(want string, calls []*sim.Result, faulty ...int) Result {
	c.t.Helper()
	got, agreed := c.common(calls, faulty...)
	if !agreed || got.Decision != want {
		c.t.Fatalf("got %+v (agreed: %v), want %q", got, agreed, want)
	}
	return got
}

func numbers(n int) []string {
	values := make([]string, n)
	for i := range values {
		values[i] = strconv.Itoa(8 + i)
	}
	return values
}
