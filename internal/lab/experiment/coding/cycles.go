package coding

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"slices"

	"github.com/peerd/peerd/gf256/rlnc"
)

// task is one phase of pBFT in the paper's model. In every cycle each node sends
// one block to all its neighbors, until every replica has every block. The
// replicas are the first nodes of a connected graph, and node 0 is the primary.
type task struct {
	links    [][]int
	replicas int
	// sources[k] is the node that starts with block k.
	sources []int
}

// outcome holds the paper's e and tx.
type outcome struct{ cycles, transmissions int }

func (t task) forward() (o outcome) {
	seen, queues := make([][]bool, len(t.links)), make([][]int, len(t.links))
	for v := range seen {
		seen[v] = make([]bool, len(t.sources))
	}
	missing := t.replicas * len(t.sources)
	receive := func(v, block int) {
		if !seen[v][block] {
			seen[v][block], queues[v] = true, append(queues[v], block)
			if v < t.replicas {
				missing--
			}
		}
	}
	for block, v := range t.sources {
		receive(v, block)
	}
	var sending [][2]int
	for ; missing > 0; o.cycles++ {
		sending = sending[:0]
		for v, queue := range queues {
			if len(queue) > 0 {
				sending, queues[v] = append(sending, [2]int{v, queue[0]}), queue[1:]
			}
		}
		for _, s := range sending {
			o.transmissions += len(t.links[s[0]])
			for _, neighbor := range t.links[s[0]] {
				receive(neighbor, s[1])
			}
		}
	}
	return o
}

// symbolOf is the content of a block. Its length does not affect e or tx, so it
// is only long enough to show that decoding worked.
func symbolOf(block int) []byte { return []byte{byte(block), byte(block >> 8), 0xa5} }

func (t task) code(random rand.Source) (o outcome, err error) {
	s, size := len(t.sources), len(symbolOf(0))
	nodes, packets := make([]*rlnc.Decoder, len(t.links)), make([][]byte, len(t.links))
	for v := range nodes {
		nodes[v], packets[v] = rlnc.NewDecoder(s, size), make([]byte, s+size)
	}
	receive := func(v int, packet []byte) {
		if nodes[v].Rank() < s && err == nil {
			_, err = nodes[v].Add(packet)
		}
	}
	for block, v := range t.sources {
		packet := append(make([]byte, s), symbolOf(block)...)
		packet[block] = 1
		receive(v, packet)
	}
	replicas := nodes[:t.replicas]
	var senders []int
	for ; err == nil && slices.ContainsFunc(replicas, func(d *rlnc.Decoder) bool { return d.Rank() < s }); o.cycles++ {
		senders = senders[:0]
		for v, node := range nodes {
			if node.Rank() > 0 {
				node.Recode(random, packets[v])
				senders = append(senders, v)
			}
		}
		for _, v := range senders {
			o.transmissions += len(t.links[v])
			for _, neighbor := range t.links[v] {
				receive(neighbor, packets[v])
			}
		}
	}
	return o, errors.Join(err, checkDecoded(replicas, s))
}

func checkDecoded(replicas []*rlnc.Decoder, blocks int) error {
	for block := range blocks {
		want := symbolOf(block)
		if slices.ContainsFunc(replicas, func(d *rlnc.Decoder) bool { return !bytes.Equal(d.Symbol(block), want) }) {
			return errors.New("a replica decoded a block wrongly")
		}
	}
	return nil
}
