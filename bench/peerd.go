package main

import (
	"bytes"
	"context"
	"fmt"
	"log"

	"golang.org/x/sys/unix"

	"github.com/peerd/peerd/config"
	"github.com/peerd/peerd/internal/core/graph"
	"github.com/peerd/peerd/node"
)

const (
	peerd   = "peerd"
	lanPort = 7650
)

type peerdMember struct {
	spec    Spec
	node    *node.Node
	options node.Options
	watch   watch
}

func startPeerd(spec Spec, deliver func([]byte)) (system, error) {
	settings, err := config.Load(spec.Home, nil)
	if err != nil {
		return nil, err
	}
	m := &peerdMember{spec: spec, options: node.Options{Guarantee: spec.Guarantee}}
	if spec.Link != nil {
		if settings.Listen = []string{spec.address(spec.Self, lanPort)}; spec.Self > 0 {
			settings.Join = []string{spec.address(0, lanPort)}
		}
	}
	if m.node, err = node.Start(settings); err != nil {
		return nil, err
	}
	if spec.Watch {
		go m.watch.run(m.node)
	}
	go func() { log.Fatal(m.consume(deliver)) }()
	return m, nil
}

// consumerBuffer has room for a payload from the start, as a rival's consumer has for its small
// messages. It lies outside the heap, or the member would make as much garbage before it collects any.
func consumerBuffer(size int) (*bytes.Buffer, error) {
	memory, err := unix.Mmap(-1, 0, max(size, 1), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_POPULATE)
	return bytes.NewBuffer(memory), err
}

// consume reads a large payload back into memory, where a rival's would be.
func (m *peerdMember) consume(deliver func([]byte)) error {
	large, err := consumerBuffer(m.spec.Largest)
	if err != nil {
		return err
	}
	for message, err := range m.node.Log(context.Background(), node.LogQuery{Follow: true}) {
		switch {
		case err != nil:
			return err
		case message.Gap != nil:
			return fmt.Errorf("lost %d messages: %s", message.Gap.Lost, message.Gap.Reason)
		case message.Data != nil:
			deliver(message.Data)
			continue
		}
		payload, err := m.node.Payload(message.ID)
		if err != nil {
			return err
		}
		large.Reset()
		if err := payload.Copy(large); err != nil {
			return err
		}
		deliver(large.Bytes())
	}
	return node.ErrStopped
}

func (m *peerdMember) connect() error {
	s := m.node.Status()
	if !s.Ready || s.Members != m.spec.Members || len(s.Problems) > 0 || m.spec.Links != nil && s.Links != len(graph.Edges(m.spec.Links)) {
		return fmt.Errorf("it sees %d members and %d links; problems: %q", s.Members, s.Links, s.Problems)
	}
	return nil
}

// send does not wait for acceptance, which delivery implies.
func (m *peerdMember) send(data []byte) error {
	_, err := m.node.Submit(context.Background(), m.options, data)
	return err
}

func (m *peerdMember) state() State {
	s := m.node.Status()
	return State{
		VoteBytes: s.Counters["vote_bytes_sent"], ViewChanges: s.Counters["pbft_view_changes"], Primary: s.PBFT.Primary == s.Name,
		Neighbors: s.Neighbors, Downs: m.watch.down.count.Load(), Losses: m.watch.lost.count.Load(),
	}
}
