package e2e

// This file is a second implementation of docs/wire.md, as far as wire_test.go needs one.
// It must import none of peerd's packages: it shows that the page and the .proto files are
// enough. The field numbers are those of the .proto files.

import (
	"bufio"
	"bytes"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/sec"
	"github.com/libp2p/go-libp2p/core/transport"
	"github.com/libp2p/go-libp2p/p2p/muxer/yamux"
	"github.com/libp2p/go-libp2p/p2p/net/upgrader"
	libp2ptls "github.com/libp2p/go-libp2p/p2p/security/tls"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/multiformats/go-multistream"
	"google.golang.org/protobuf/encoding/protowire"
)

const (
	admissionV1 = "/peerd/admission/1"
	directoryV1 = "/peerd/directory/1"
	ringV1      = "/peerd/ring/1"
	broadcastV1 = "/peerd/broadcast/1"
	broadcastV2 = "/peerd/broadcast/2"
	transferV1  = "/peerd/transfer/1"
)

// pb is an encoded protobuf message. The put methods append a field to a copy of it.
type pb []byte

func (m pb) tag(field protowire.Number, kind protowire.Type) pb {
	return protowire.AppendTag(slices.Clip(m), field, kind)
}

func (m pb) put(field protowire.Number, value []byte) pb {
	return protowire.AppendBytes(m.tag(field, protowire.BytesType), value)
}

func (m pb) putVarint(field protowire.Number, n uint64) pb {
	return protowire.AppendVarint(m.tag(field, protowire.VarintType), n)
}

func (m pb) putFixed(field protowire.Number, n uint64) pb {
	return protowire.AppendFixed64(m.tag(field, protowire.Fixed64Type), n)
}

// all returns each value of a field. A number is returned as 8 bytes, big-endian.
func (m pb) all(field protowire.Number) (values []pb) {
	for len(m) > 0 {
		number, kind, size := protowire.ConsumeField(m)
		if size < 0 {
			return nil
		}
		_, _, tag := protowire.ConsumeTag(m)
		var value []byte
		switch kind {
		case protowire.VarintType:
			n, _ := protowire.ConsumeVarint(m[tag:])
			value = u64(n)
		case protowire.Fixed64Type:
			value = u64(binary.LittleEndian.Uint64(m[tag:]))
		default:
			value, _ = protowire.ConsumeBytes(m[tag:])
		}
		if m = m[size:]; number == field {
			values = append(values, value)
		}
	}
	return values
}

// get returns a field's value, or nil.
func (m pb) get(field protowire.Number) pb {
	if values := m.all(field); len(values) > 0 {
		return values[0]
	}
	return nil
}

func (m pb) number(field protowire.Number) uint64 {
	return first64(slices.Concat(m.get(field), u64(0)))
}

func u64(n uint64) []byte     { return binary.BigEndian.AppendUint64(nil, n) }
func first64(b []byte) uint64 { return binary.BigEndian.Uint64(b) }

func hashOf(parts ...[]byte) []byte {
	sum := sha256.Sum256(slices.Concat(parts...))
	return sum[:]
}

func publicKey(key ed25519.PrivateKey) []byte { return key.Public().(ed25519.PublicKey) }

func peerIDOf(key []byte) peer.ID { return peer.ID("\x00\x24\x08\x01\x12\x20" + string(key)) }

// genesisRecord is an encoded Genesis, and so a cluster.
type genesisRecord pb

func (g genesisRecord) statement(kind string, message []byte) []byte {
	return hashOf(hashOf(g), []byte{byte(len(kind))}, []byte(kind), message)
}

func (g genesisRecord) sign(key ed25519.PrivateKey, kind string, message []byte) []byte {
	return ed25519.Sign(key, g.statement(kind, message))
}

func (g genesisRecord) verify(key []byte, kind string, message, signature []byte) bool {
	return len(key) == ed25519.PublicKeySize && ed25519.Verify(key, g.statement(kind, message), signature)
}

// admits checks a credential.
func (g genesisRecord) admits(key []byte, credential pb) bool {
	authority, invitation := pb(g).get(2), credential.get(2)
	if invitation == nil {
		return g.verify(authority, "member", key, credential.get(1))
	}
	return g.verify(authority, "invitation", invitation, credential.get(1)) && g.verify(invitation, "invited", key, credential.get(3))
}

func (g genesisRecord) ringPosition(key []byte) uint64 {
	return first64(hashOf([]byte("ring"), hashOf(g), key))
}

func encodeToken(token pb) string {
	return "peerd1-" + base64.RawURLEncoding.EncodeToString(slices.Concat(token, hashOf(token)[:4]))
}

// outsider is one start of a member.
type outsider struct {
	genesisRecord
	key              ed25519.PrivateKey
	credential       pb
	run, boot, nonce uint64
}

// redeemToken returns the member that a token admits, and the token's first address.
func redeemToken(t *testing.T, text string) (o outsider, join string) {
	raw, err := base64.RawURLEncoding.DecodeString(strings.TrimPrefix(text, "peerd1-"))
	check(t, err)
	token := pb(raw[:len(raw)-4])
	if encodeToken(token) != text {
		t.Fatal("the token's checksum is wrong")
	}
	o = outsider{genesisRecord(token.get(1)), ed25519.NewKeyFromSeed(token.get(2)), pb{}.put(1, token.get(4)), 1, 1, 1}
	if invitation := o.key; token.number(3) == 1 {
		_, o.key, err = ed25519.GenerateKey(nil)
		check(t, err)
		o.credential = o.credential.put(2, publicKey(invitation)).put(3, o.sign(invitation, "invited", o.id()))
	}
	return o, string(token.get(5))
}

func (o outsider) id() []byte { return publicKey(o.key) }

func (o outsider) hello() pb { return pb{}.put(1, o.credential).putFixed(2, o.run) }

// signedRecord lists one link, and no address.
func (o outsider) signedRecord(name string, link []byte) pb {
	record := pb{}.put(1, o.id()).put(2, o.credential).putVarint(3, o.boot).putFixed(4, o.run).put(5, []byte(name)).put(7, link).putVarint(12, 1)
	return pb{}.put(1, record).put(2, o.sign(o.key, "record", record))
}

// header leaves out the plan's id if there is no plan.
func (o outsider) header(seq uint64, plan pb) pb {
	header := pb{}.put(1, o.id()).putVarint(2, 1).putVarint(3, o.boot).putFixed(4, o.nonce).putVarint(6, seq)
	if plan != nil {
		header = header.put(7, hashOf(plan)[:16])
	}
	return header
}

func (o outsider) batch(header, body pb) pb {
	return pb{}.put(1, header).put(2, o.sign(o.key, "batch", hashOf(hashOf(body), header))).put(3, body)
}

func batchDigest(batch pb) []byte { return hashOf(hashOf(batch.get(3)), batch.get(1)) }

func streamName(header pb) []byte {
	return hashOf(header.get(1), []byte{byte(header.number(2))}, u64(header.number(3)), u64(header.number(4)), u64(header.number(5)))[:16]
}

func firstMessageID(batch pb) string {
	return fmt.Sprintf("%x-%d-0", streamName(batch.get(1)), batch.get(1).number(6))
}

// headsSummary is the summary of a member that has delivered up to these batches, one for each stream.
func headsSummary(last ...pb) (summary uint64) {
	for _, batch := range last {
		summary ^= (first64(streamName(batch.get(1))) | 1) * (batch.get(1).number(6) + first64(batchDigest(batch)))
	}
	return summary
}

func smallBody(topic, data string) pb {
	return pb{}.put(1, pb{}.put(1, []byte(topic)).put(2, []byte(data)))
}

func largeBody(payload []byte) (body pb, chunks [][]byte) {
	var leaves []byte
	for chunk := range slices.Chunk(payload, 65536) {
		leaves, chunks = append(leaves, hashOf(chunk)...), append(chunks, chunk)
	}
	return pb{}.put(2, pb{}.putVarint(2, uint64(len(payload))).put(3, leaves)), chunks
}

func blobName(batch pb) []byte {
	return hashOf(streamName(batch.get(1)), u64(batch.get(1).number(6)), batch.get(3))
}

// chainPlan is the plan in which each of the members forwards to the one after it.
func chainPlan(chain ...[]byte) pb {
	members := slices.SortedFunc(slices.Values(chain), bytes.Compare)
	index := func(in [][]byte, key []byte) int {
		return slices.IndexFunc(in, func(other []byte) bool { return bytes.Equal(other, key) })
	}
	var next []byte // each number is below 128, and so a varint of one byte
	for _, key := range members {
		if after := index(chain, key) + 1; after < len(chain) {
			next = append(next, 1, byte(index(members, chain[after])))
		} else {
			next = append(next, 0)
		}
	}
	return pb{}.put(1, slices.Concat(members...)).put(2, next)
}

// prefixBuffer is one end's state in version 2 of the broadcast protocol.
type prefixBuffer [96]byte

// compress returns what is sent in place of a frame's length and first 96 bytes.
func (p *prefixBuffer) compress(frame []byte) []byte {
	k := min(len(frame), len(p))
	bitmap, changed := make([]byte, (k+7)/8), []byte{}
	for i, b := range frame[:k] {
		if b == p[i] {
			bitmap[i/8] |= 1 << (i % 8)
		} else {
			changed = append(changed, b)
		}
	}
	copy(p[:], frame)
	return slices.Concat(binary.AppendUvarint(nil, uint64(len(frame))), bitmap, changed)
}

// readWireFrame reads a frame, which is compressed unless p is nil.
func readWireFrame(r *bufio.Reader, p *prefixBuffer) (pb, error) {
	size, err := binary.ReadUvarint(r)
	if err != nil {
		return nil, err
	}
	frame, k := make([]byte, size), 0
	if p != nil {
		k = min(len(frame), len(p))
		bitmap := make([]byte, (k+7)/8)
		_, err = io.ReadFull(r, bitmap)
		for i := 0; i < k && err == nil; i++ {
			if bitmap[i/8]&(1<<(i%8)) == 0 {
				p[i], err = r.ReadByte()
			}
		}
		copy(frame, p[:])
	}
	if err == nil {
		_, err = io.ReadFull(r, frame[k:])
	}
	return frame, err
}

func withLength(frame []byte) []byte { return protowire.AppendBytes(nil, frame) }

// outsiderConn is an admitted connection to a daemon.
type outsiderConn struct {
	t    *testing.T
	conn transport.CapableConn

	mu       sync.Mutex
	outgoing map[string]network.MuxedStream
	// received holds every frame that has come, by protocol.
	received map[string][]pb
}

// connect dials the member with the given key over TCP, and passes admission.
func (o outsider) connect(t *testing.T, address string, key []byte) *outsiderConn {
	identity, err := crypto.UnmarshalEd25519PrivateKey(o.key)
	check(t, err)
	muxers := []upgrader.StreamMuxer{{ID: yamux.ID, Muxer: yamux.DefaultTransport}}
	security, err := libp2ptls.New(libp2ptls.ID, identity, muxers)
	check(t, err)
	upgrade, err := upgrader.New([]sec.SecureTransport{security}, muxers, nil, nil, nil)
	check(t, err)
	dialler, err := tcp.NewTCPTransport(upgrade, nil, nil)
	check(t, err)
	if host, port, err := net.SplitHostPort(address); err == nil {
		address = "/ip4/" + host + "/tcp/" + port
	}
	multiaddr, err := ma.NewMultiaddr(address)
	check(t, err)
	conn, err := dialler.Dial(t.Context(), multiaddr, peerIDOf(key))
	check(t, err)
	t.Cleanup(func() { _ = conn.Close() })

	c := &outsiderConn{t: t, conn: conn, outgoing: map[string]network.MuxedStream{}, received: map[string][]pb{}}
	c.send(admissionV1, o.hello())
	answer, err := readWireFrame(bufio.NewReader(c.outgoing[admissionV1]), nil)
	if err != nil || !o.admits(key, answer.get(1)) {
		t.Fatalf("the answer to the hello is %x, with error %v", answer, err)
	}
	_ = c.outgoing[admissionV1].Close()
	go func() {
		for stream, err := conn.AcceptStream(); err == nil; stream, err = conn.AcceptStream() {
			go c.read(stream)
		}
	}()
	return c
}

// write sends bytes on a protocol's stream, which it opens at the first use.
func (c *outsiderConn) write(protocol string, data []byte) (err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	stream := c.outgoing[protocol]
	if stream == nil {
		if stream, err = c.conn.OpenStream(c.t.Context()); err != nil {
			return err
		}
		if err := multistream.SelectProtoOrFail(protocol, stream); err != nil {
			return err
		}
		c.outgoing[protocol] = stream
	}
	_, err = stream.Write(data)
	return err
}

func (c *outsiderConn) send(protocol string, frame pb) {
	c.t.Helper()
	check(c.t, c.write(protocol, withLength(frame)))
}

// The values of the ring's Kind.
const ringQuestion, ringAnswer = 1, 2

func ringFrame(kind uint64) pb { return pb{}.putVarint(1, kind).putVarint(2, 1) }

// read collects the frames of one of the daemon's streams, and answers the ring's questions.
func (c *outsiderConn) read(stream network.MuxedStream) {
	known := multistream.NewMultistreamMuxer[string]()
	for _, protocol := range []string{directoryV1, ringV1, broadcastV2, transferV1} {
		known.AddHandler(protocol, nil)
	}
	protocol, _, err := known.Negotiate(stream)
	var prefix *prefixBuffer
	if protocol == broadcastV2 {
		prefix = new(prefixBuffer)
	}
	for r := bufio.NewReader(stream); err == nil; {
		var frame pb
		if frame, err = readWireFrame(r, prefix); err != nil {
			return
		}
		c.mu.Lock()
		c.received[protocol] = append(c.received[protocol], frame)
		c.mu.Unlock()
		if protocol == ringV1 && frame.number(1) == ringQuestion {
			err = c.write(ringV1, withLength(ringFrame(ringAnswer)))
		}
	}
}

func (c *outsiderConn) frames(protocol string) []pb {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Clone(c.received[protocol])
}

// await returns the first frame that matches, among those that have come or will.
func (c *outsiderConn) await(protocol, what string, matches func(frame pb) bool) (frame pb) {
	c.t.Helper()
	eventually(c.t, func() error {
		frames := c.frames(protocol)
		i := slices.IndexFunc(frames, matches)
		if i < 0 {
			return fmt.Errorf("none of %d frames on %s is %s", len(frames), protocol, what)
		}
		frame = frames[i]
		return nil
	})
	return frame
}

// directory verifies the records that have come, and returns each member's newest.
func (c *outsiderConn) directory(cluster genesisRecord) map[string]pb {
	records := map[string]pb{}
	for _, frame := range c.frames(directoryV1) {
		for _, signed := range frame.all(1) {
			record := signed.get(1)
			key := record.get(1)
			if !cluster.admits(key, record.get(2)) || !cluster.verify(key, "record", record, signed.get(2)) {
				c.t.Fatalf("the record of %s does not verify", record.get(5))
			}
			if name := string(record.get(5)); record.number(3) > records[name].number(3) {
				records[name] = record
			}
		}
	}
	return records
}
