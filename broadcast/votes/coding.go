package votes

import (
	"slices"

	"github.com/peerd/peerd/gf256"
	"github.com/peerd/peerd/gf256/rlnc"
	"github.com/peerd/peerd/internal/core/member"
)

const (
	// fanout is how many packets a member sends, over all its links, for each rise
	// of its rank. More costs bytes and less costs time, and well below 1 the
	// packets die out before anyone has a quorum.
	fanout = 1.75
	// Up to these sizes too few packets would flow to make up for bad luck, so
	// every link carries the whole rank.
	smallDegree, smallQuorum = 3, 3

	// maxSpareDecoders covers both phases of a full pipeline.
	maxSpareDecoders = 32
	// maxPacketBytes is the length of a packet with a column for every replica.
	maxPacketBytes = member.MaxReplicas + member.SignatureSize
)

// rank counts the independent votes and packets that this member has of the generation.
func (g *generation) rank() int {
	if g.decoder == nil {
		return len(g.votes)
	}
	return g.decoder.Rank()
}

// startDecoder gives the generation a decoder that holds its votes.
func (m *Machine) startDecoder(g *generation) {
	if g.decoder != nil {
		return
	}
	if last := len(m.spare) - 1; last >= 0 && g.epoch == m.current {
		g.decoder, m.spare = m.spare[last], m.spare[:last]
	} else {
		g.decoder = rlnc.NewDecoder(len(g.epoch.replicas), member.SignatureSize)
	}
	for _, v := range g.votes {
		_, _ = g.addVote(v) // votes of distinct replicas cannot contradict each other
	}
}

func (m *Machine) dropDecoder(g *generation) {
	if g.decoder != nil && g.epoch == m.current && len(m.spare) < maxSpareDecoders {
		g.decoder.Reset()
		m.spare = append(m.spare, g.decoder)
	}
	g.decoder, g.mixed = nil, set{}
}

func (g *generation) addVote(v Vote) (solved []int, err error) {
	var buffer [maxPacketBytes]byte
	n := len(g.epoch.replicas)
	buffer[v.Replica] = 1
	copy(buffer[n:], v.Signature[:])
	return g.decoder.Add(buffer[:n+member.SignatureSize])
}

// absorb puts a plain vote into the decoder, where it may solve others.
func (m *Machine) absorb(g *generation, v Vote) {
	if g.decoder != nil {
		solved, err := g.addVote(v)
		m.verifySolved(g, solved, err)
	}
}

func (m *Machine) receivePackets(g *generation, l *link, r report) {
	if len(r.Packets) == 0 || g.decided() {
		return
	}
	p := g.peer(l)
	if g.plain || m.now < l.plainUntil {
		m.demand(g, l)
		return
	}
	m.startDecoder(g)
	n, width := len(g.epoch.replicas), r.columns.size()
	for compact := range slices.Chunk(r.Packets, width+member.SignatureSize) {
		var buffer [maxPacketBytes]byte
		k := 0
		for column := range r.columns.each() {
			buffer[column] = compact[k]
			k++
		}
		copy(buffer[n:], compact[width:])
		rank := g.decoder.Rank()
		solved, err := g.decoder.Add(buffer[:n+member.SignatureSize])
		if err == nil && g.decoder.Rank() == rank {
			continue
		}
		p.mixedIn, g.mixed = true, g.mixed.union(r.columns)
		p.shared++
		if m.verifySolved(g, solved, err); g.decoder == nil || g.decided() {
			return
		}
		if g.confirmed() {
			m.postpone(g)
			m.spread(g)
		}
	}
}

// verifySolved verifies the votes that the decoder has just solved, up to a quorum.
func (m *Machine) verifySolved(g *generation, solved []int, err error) {
	for _, replica := range solved {
		if g.decided() {
			return
		}
		if g.holds.has(replica) {
			continue
		}
		v := Vote{Replica: replica, Signature: [member.SignatureSize]byte(g.decoder.Symbol(replica))}
		if !g.hasRoomFor(replica) {
			m.dropDecoder(g)
			return
		}
		if !m.verify(g.Generation, g.epoch, v) {
			m.polluted(g)
			return
		}
		m.accept(g, v)
	}
	if err != nil {
		m.polluted(g)
	}
}

// quota is how many packets a neighbor should have had from this member so far.
//
// Any independent packets will do, so a member with d neighbors needs only about a d-th of a quorum
// from each. This is where coding saves bytes. A member for which the quotas were not enough asks
// the first neighbor that reaches a quorum for the rest (request.go).
func (m *Machine) quota(g *generation, l *link) int {
	degree, quorum := len(m.links), g.epoch.quorum
	if degree <= smallDegree || quorum <= smallQuorum {
		return g.rank()
	}
	if g.decided() {
		return 0
	}
	share := max(fanout/float64(degree), smallQuorum*smallQuorum/float64(quorum*quorum))
	// Each link rounds up at a different rank, so that every rise of the rank sends a packet
	// somewhere.
	stagger := float64((uint64(l.slot)+g.Seq)%uint64(degree)) / float64(degree)
	return int(float64(g.rank()-g.own.size())*share + stagger)
}

// recode returns the neighbor's next packets: random combinations of all that
// this member has, solved or not, less the votes that the neighbor holds or is
// about to be sent.
func (m *Machine) recode(g *generation, l *link, chosen set) (columns set, packets []byte) {
	p := g.peer(l)
	known := p.known().union(chosen).within(g.holds)
	unshared := g.rank() - max(p.shared+chosen.minus(p.known()).size(), known.size())
	count := min(m.quota(g, l)-p.packets, unshared)
	if count <= 0 || !g.confirmed() {
		return set{}, nil
	}
	m.startDecoder(g)
	n := len(g.epoch.replicas)
	columns = g.holds.union(g.mixed).minus(known)
	packets = make([]byte, 0, count*(columns.size()+member.SignatureSize))
	var buffer [maxPacketBytes]byte
	packet := buffer[:n+member.SignatureSize]
	for range count {
		g.decoder.Recode(m.rand, packet)
		for i := range g.votes {
			if v := &g.votes[i]; known.has(v.Replica) {
				gf256.MulAdd(packet[n:], v.Signature[:], packet[v.Replica])
			}
		}
		for column := range columns.each() {
			packets = append(packets, packet[column])
		}
		packets = append(packets, packet[n:]...)
	}
	p.packets += count
	p.shared += count
	m.out.Count(CountRecoded, count)
	return columns, packets
}
