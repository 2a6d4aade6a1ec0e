package generals

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/peerd/peerd/internal/core/graph"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/generalspb"
	"github.com/peerd/peerd/internal/lab/sim"
)

func (c *cluster) expectError(want string, call *sim.Result) {
	c.t.Helper()
	if call.Err == nil || !strings.Contains(call.Err.Error(), want) {
		c.t.Errorf("got %+v, want an error with %q", call, want)
	}
}

func TestWithoutFaultsNoTimerRunsOut(t *testing.T) {
	for _, n := range []int{1, 2, 7} {
		c := newCluster(t, 1, n)
		calls := c.agree(Agree{Algorithm: FloodSet}, numbers(n)...)
		got := c.expect("8", calls)
		last := slices.MaxFunc(calls, func(a, b *sim.Result) int { return int(a.Called - b.Called) })
		if took := last.Returned - last.Called; took > 200*time.Millisecond || got.Broken() || got.Missed || got.Faults != n-1 {
			t.Errorf("%d replicas: got %+v after %v", n, got, took)
		}
	}
}

func TestImpossibleCommandsAreRefusedWithTheReason(t *testing.T) {
	for _, example := range []struct {
		replicas int
		command  Agree
		value    string
		want     string
	}{
		{3, Agree{Algorithm: Generals, Faults: new(1)}, "v", "n > 3f"},
		{6, Agree{Algorithm: Consistency, Faults: new(2)}, "v", "6 replicas tolerate at most f=1"},
		{16, Agree{Algorithm: Generals}, "v", "ask for at most f=3"},
		{13, Agree{Algorithm: Consistency}, "v", "grows exponentially"},
		{4, Agree{Algorithm: FloodSet, Faults: new(4)}, "v", "needs a survivor"},
		{4, Agree{Algorithm: FloodSet, Faults: new(-1)}, "v", "negative"},
		{4, Agree{Algorithm: FloodSet}, "", "must propose"},
		{4, Agree{Algorithm: FloodSet}, "\xff", "UTF-8"},
		{4, Agree{Algorithm: FloodSet}, strings.Repeat("v", MaxValueBytes+1), "at most 512 bytes"},
		{4, Agree{Algorithm: FloodSet, Instance: "\xff"}, "v", "needs an id"},
		{4, Agree{Algorithm: FloodSet, Round: time.Hour}, "v", "a round must last"},
		{4, Agree{Algorithm: FloodSet, Wait: -1}, "v", "the wait must be"},
		{4, Agree{Algorithm: Generals}, "", "is the commander"},
		{4, Agree{Algorithm: Generals, Commander: sim.Key(9).ID()}, "v", "must be a replica"},
		{4, Agree{Algorithm: "paxos"}, "v", "unknown algorithm"},
	} {
		c := newCluster(t, 1, example.replicas)
		call := c.call(0, example.command, example.value)
		c.Run(time.Millisecond)
		if c.expectError(example.want, call); !errors.Is(call.Err, ErrInvalid) {
			t.Errorf("%v is not ErrInvalid", call.Err)
		}
	}
}

func TestAnInstanceKeepsItsDecisionAcrossRestarts(t *testing.T) {
	c, command := newCluster(t, 1, 4), Agree{Algorithm: FloodSet}
	c.expect("a", c.agree(command, "b", "a", "c", "d"))
	for _, m := range c.Members {
		m.Restart()
	}
	c.expect("a", c.agree(command, "0", "", absent, "1"))
	c.expect("0", c.agree(Agree{Algorithm: Generals}, "0", "", "", ""))
}

func TestALatecomerLearnsTheDecision(t *testing.T) {
	for _, algorithm := range []Algorithm{FloodSet, Generals, Consistency} {
		for _, down := range []bool{false, true} {
			c, command := newCluster(t, 1, 4), Agree{Algorithm: algorithm}
			if down {
				c.Members[3].Crash()
			}
			if got := c.expect("5", c.agree(command, "5", "5", "7", absent)); (len(got.Silent) == 1) != down || got.Broken() {
				t.Errorf("%s: got %+v", algorithm, got)
			}
			c.Members[3].Restart()
			if got := c.expect("5", c.agree(command, absent, absent, absent, "1")); !got.Missed {
				t.Errorf("%s: the latecomer got %+v", algorithm, got)
			}
		}
	}
}

func TestALatecomerWaitsOutRoundsThatBeganWithoutIt(t *testing.T) {
	c, command := newCluster(t, 1, 3), Agree{Algorithm: FloodSet, Round: 30 * time.Second}
	c.Members[2].Crash()
	calls := c.agree(command, "b", "c", absent)
	c.Members[2].Restart()
	calls[2] = c.call(2, Agree{Algorithm: FloodSet}, "a")
	c.Run(time.Minute)
	c.expect("b", calls)
}

func TestALiarCannotFoolALatecomer(t *testing.T) {
	c, command := newCluster(t, 1, 4), Agree{Algorithm: Generals}
	c.Members[3].Crash()
	c.expect("v", c.agree(command, "v", "", "", absent))
	c.Members[3].Restart()
	c.edit = func(from, to int, msg *generalspb.Routed) bool {
		if outcome := msg.GetOutcome(); outcome != nil && from == 1 {
			outcome.Decision = "forged"
			return true
		}
		c.deliver(time.Second, from, to, msg)
		return false
	}
	c.expect("v", c.agree(command, absent, absent, absent, ""))
}

func TestAnAbsentCommanderGivesNoDecision(t *testing.T) {
	c := newCluster(t, 1, 4)
	c.expect("", c.agree(Agree{Algorithm: Generals, Commander: c.Members[2].ID}, "v", "v", absent, "v"))
}

func TestTooFewReplicasFailByNameAndCanTryAgain(t *testing.T) {
	c, command := newCluster(t, 1, 4), Agree{Algorithm: Generals}
	c.expectError("node2, node3 did not join", c.agree(command, "old", "", absent, absent)[0])
	c.expect("new", c.agree(command, "new", "", "", ""))
}

func TestDifferentOptionsAreNamed(t *testing.T) {
	c := newCluster(t, 1, 2)
	first, second := c.call(0, Agree{Algorithm: FloodSet}, "a"), c.call(1, Agree{Algorithm: FloodSet, Round: 2 * time.Second}, "b")
	c.Run(time.Minute)
	c.expectError("differ on node1", first)
	c.expectError("differ on node0", second)
}

func TestARestartDuringTheRoundsNeverRunsThemAgain(t *testing.T) {
	c, command := newCluster(t, 1, 3), Agree{Algorithm: FloodSet}
	c.edit = func(from, _ int, msg *generalspb.Routed) bool {
		if from == 2 && msg.GetReport() != nil {
			c.After(100*time.Millisecond, c.Members[2].Restart)
			return false
		}
		return true
	}
	c.expect("b", c.agree(command, "b", "c", "a"), 2)
	c.Partition(c.Members[2:])
	c.expectError("restarted during the rounds", c.agree(command, absent, absent, "a")[2])
	c.Heal()
	c.expect("b", c.agree(command, absent, absent, "a"))
}

func TestALateMessageIsReported(t *testing.T) {
	for _, delay := range []time.Duration{1500 * time.Millisecond, 10 * time.Second} {
		c, command := newCluster(t, 1, 4), Agree{Algorithm: Generals}
		c.edit = func(from, to int, msg *generalspb.Routed) bool {
			if from == 3 && msg.GetReport() != nil {
				c.deliver(delay, from, to, msg)
				return false
			}
			return true
		}
		first := c.expect("v", c.agree(command, "v", "", "", ""), 3)
		again := c.expect("v", c.agree(command, "v", "", "", ""), 3)
		if first.Broken() != (delay < 2*time.Second) || !slices.Equal(again.Late, []member.ID{c.Members[3].ID}) {
			t.Errorf("%v late: got %+v, then %+v", delay, first, again)
		}
	}
}

func TestTheCurrentReplicasTakePart(t *testing.T) {
	c := newWiredCluster(t, 1, 1, graph.Complete(3), nil)
	for _, m := range c.Members {
		m.Tell(step.Agree, step.Replicas{Sets: [][]member.ID{c.Cluster.Replicas, {c.Members[2].ID, c.Members[1].ID}}})
	}
	calls := c.agree(Agree{Algorithm: Generals}, "a", "b", "c")
	c.expectError("not a replica: run the command on node2, node1", calls[0])
	c.expect("c", calls, 0)
}

func (c *cluster) readyMessage(algorithm Algorithm, id string) *generalspb.Routed {
	digest := digestOf(c.Cluster.Replicas)
	return &generalspb.Routed{
		Algorithm: string(algorithm), Instance: id, Terms: &generalspb.Terms{RoundNanos: int64(minRound), Replicas: digest[:]},
		Body: &generalspb.Routed_Barrier{Barrier: &generalspb.Barrier{Present: true, Ready: true}},
	}
}

func TestALiarCanNeitherBeginNorCrowdOutAnInstance(t *testing.T) {
	c := newCluster(t, 1, 4)
	for to := range 3 {
		c.deliver(0, 3, to, c.readyMessage(Generals, "test"))
		for i := range 1000 {
			c.deliver(time.Duration(i)*10*time.Millisecond, 3, to, c.readyMessage(Generals, fmt.Sprint(i)))
		}
	}
	machine := c.Members[0].Machine(step.Agree).(edited).Machine.(*Machine)
	if c.Run(time.Second); len(machine.instances) != maxOpened {
		t.Errorf("%d instances are open", len(machine.instances))
	}
	if c.expect("v", c.agree(Agree{Algorithm: Generals}, "v", "", "", absent)); machine.Deadline() != step.Never {
		t.Errorf("%d instances never closed", len(machine.instances))
	}
}

func TestCancellingMakesRoomForAnotherInstance(t *testing.T) {
	c := newCluster(t, 1, 4)
	var calls []*sim.Result
	for i := range maxOpened + 1 {
		calls = append(calls, c.call(0, Agree{Algorithm: Generals, Instance: fmt.Sprint(i)}, "v"))
	}
	c.Members[0].Tell(step.Agree, step.Cancel{ID: calls[0].ID})
	c.Run(staleAfter + barrierEvery)
	c.expectError("too many agreements", calls[maxOpened])
	another := c.call(0, Agree{Algorithm: Generals}, "v")
	if c.Run(time.Second); another.Done {
		t.Errorf("got %+v, want it waiting", another)
	}
}

func TestTheArchiveForgetsTheOldestInstance(t *testing.T) {
	c := newCluster(t, 1, 1)
	decide := func(instance int, value string) string {
		call := c.call(0, Agree{Algorithm: FloodSet, Instance: fmt.Sprint(instance)}, value)
		c.Run(10 * time.Millisecond)
		return c.result(call).Decision
	}
	for i := range maxArchived {
		decide(i, "old")
	}
	c.Members[0].Restart()
	decide(maxArchived, "old")
	if kept, forgotten := decide(1, "new"), decide(0, "new"); kept != "old" || forgotten != "new" {
		t.Errorf("got %q and %q", kept, forgotten)
	}
}

// FuzzRouted lets one replica say anything, at any stage.
func FuzzRouted(f *testing.F) {
	for _, algorithm := range []Algorithm{FloodSet, Generals, Consistency} {
		c := newCluster(f, 1, 4)
		c.edit = func(from, to int, msg *generalspb.Routed) bool {
			if from == 2 && to == 3 && (msg.GetBarrier() == nil || msg.GetBarrier().Ready) {
				f.Add(wire.Encode(msg))
			}
			return true
		}
		c.Members[3].Crash()
		c.agree(Agree{Algorithm: algorithm}, "v", "v", "v")
		c.Members[3].Restart()
		c.agree(Agree{Algorithm: algorithm}, absent, absent, absent, "v")
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		c := newCluster(t, 1, 4)
		c.Members[3].Crash()
		for i := range 3 * 30 {
			c.After(time.Duration(i/3)*700*time.Millisecond, func() {
				c.Members[i%3].Tell(step.Agree, step.Routed{From: c.Members[3].ID, Data: data})
			})
		}
		c.expect("v", c.agree(Agree{Algorithm: Consistency}, "v", "v", "v"))
	})
}
