package scenario

import (
	"fmt"
	"time"

	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/lab/sim"
)

const (
	// A cluster is at rest if for restWindow no member writes, and the members send each
	// other at most restBytes a second each, the overlay's heartbeats aside.
	restWindow = 20 * time.Second
	restBytes  = 256
	// A member at rest holds at most restMemory, and that grows by at most restGrowth in a window.
	restMemory = 16 << 20
	restGrowth = 8 << 10
)

// ComeToRest runs until a whole window passes in which the honest members are quiet, and
// neither their memory nor their disks grow. It fails if there is none within limit.
func (c *Cluster) ComeToRest(limit time.Duration) (err error) {
	var sent [step.Protos]int
	c.Filter = func(_, _ *sim.Member, proto step.Proto, data []byte) bool {
		sent[proto] += len(data)
		return true
	}
	defer func() { c.Filter = nil }()
	c.Run(restWindow / 2)
	before := c.footprints()
	for end := c.Now() + limit; c.Now() < end; {
		clear(sent[:])
		c.Run(restWindow)
		after := c.footprints()
		if err = c.atRest(sent, before, after); err == nil {
			break
		}
		before = after
	}
	return err
}

// footprint is what a member holds.
type footprint struct{ memory, disk int }

func (c *Cluster) footprints() map[*sim.Member]footprint {
	all := map[*sim.Member]footprint{}
	for _, m := range c.Honest() {
		all[m] = footprint{m.Memory(), m.Disk().Size()}
	}
	return all
}

func (c *Cluster) atRest(sent [step.Protos]int, before, after map[*sim.Member]footprint) error {
	total, loudest := 0, step.Directory
	for p := step.Directory; p < step.Ring; p++ {
		if total += sent[p]; sent[p] > sent[loudest] {
			loudest = p
		}
	}
	if rate := total / len(after) / int(restWindow.Seconds()); rate > restBytes {
		return fmt.Errorf("%w: each member sends %d bytes a second, most of them in %s frames", ErrRestless, rate, loudest)
	}
	for _, m := range c.Honest() {
		if was, is := before[m], after[m]; is.disk > was.disk || is.memory > was.memory+restGrowth || is.memory > restMemory {
			return fmt.Errorf("%w: %s went from %+v to %+v", ErrRestless, m.Name, was, is)
		}
		for _, d := range m.Log()[m.Disk().Trimmed():] {
			if _, large, _ := payload.Check(d.Body); large != nil && !sim.Intact(large, m.Disk().Blob(d.Blob)) && c.held(d) {
				return fmt.Errorf("%w: %s has not mended a payload", ErrValidity, m.Name)
			}
		}
	}
	return nil
}

// held reports whether no honest member's retention has removed a delivery.
func (c *Cluster) held(d step.Delivery) bool {
	b := c.batches[batchID{d.Stream, d.Seq}]
	return b != nil && !b.trimmed
}
