package votes

import (
	"log/slog"
	"slices"
	"time"

	"github.com/peerd/peerd/gf256"
	"github.com/peerd/peerd/gf256/rlnc"
	"github.com/peerd/peerd/internal/member"
)

const (
	// wariness is how long a link that brought bad data carries only plain votes.
	wariness = 30 * time.Second
	// maxSpareDecoders covers both phases of a full pipeline.
	maxSpareDecoders = 32
	// maxPacketBytes is the length of a packet with a column for every replica.
	maxPacketBytes = member.MaxReplicas + member.SignatureSize
)

// rank is the dimension of what this member can combine.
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
		m.harvest(g, solved, err)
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
		if m.harvest(g, solved, err); g.plain || g.decided() {
			return
		}
		if g.credible() {
			m.progress(g)
			m.spread(g)
		}
	}
}

// harvest verifies the votes that the decoder has just solved, up to a quorum.
func (m *Machine) harvest(g *generation, solved []int, err error) {
	for _, replica := range solved {
		if g.decided() {
			return
		}
		if g.holds.has(replica) {
			continue
		}
		v := Vote{Replica: replica, Signature: [member.SignatureSize]byte(g.decoder.Symbol(replica))}
		if !g.affords(replica) {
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

// polluted gives up coding for a generation with a bad packet in it. There is
// no telling which packet that was, or whether its sender was a victim too, so
// every link that contributed carries plain votes for a while, and no more.
func (m *Machine) polluted(g *generation) {
	m.out.Count(CountPolluted, 1)
	m.out.Log(slog.LevelDebug, "coded votes were polluted; forwarding plain ones", "seq", g.Seq, "view", g.View)
	m.stopCoding(g)
	for _, l := range m.links {
		if g.peer(l).mixedIn {
			l.plainUntil = m.now + wariness
		}
		if g.credible() {
			m.demand(g, l)
		}
	}
}

func (m *Machine) stopCoding(g *generation) {
	g.plain = true
	m.dropDecoder(g)
}

var Fanout, MinPackets, DoneFull = 1.3, 3.0, false

// quota is how many packets a neighbor should have had from this member so far.
func (m *Machine) quota(g *generation, l *link) int {
	degree, quorum := float64(len(m.links)), float64(g.epoch.quorum)
	share := max(Fanout/degree, MinPackets*MinPackets/(quorum*quorum))
	if share >= 1 || degree <= 3 {
		return g.rank()
	}
	if g.decided() && !DoneFull {
		return 0
	}
	stagger := float64((uint64(l.slot)+g.Seq)%uint64(len(m.links))) / degree
	return int(float64(g.rank()-g.own.size())*share + stagger)
}

// recode returns the neighbor's next packets: random combinations of all that
// this member has, solved or not, less the votes that the neighbor holds or is
// about to be sent.
func (m *Machine) recode(g *generation, l *link, chosen set) (columns set, packets []byte) {
	p := g.peer(l)
	known := p.known().union(chosen).within(g.holds)
	shared := max(p.shared+chosen.minus(p.known()).size(), known.size())
	count := min(m.quota(g, l)-p.packets, g.rank()-shared, g.epoch.quorum-p.known().union(chosen).size()+g.mixed.minus(g.holds).size())
	if count <= 0 || !g.credible() {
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
