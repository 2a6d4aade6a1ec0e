package e2e

// These tests hold docs/wire.md against the daemon, through the implementation in
// outsider_test.go. Like that file, this one imports none of peerd's packages.

import (
	"bytes"
	"cmp"
	"crypto/ed25519"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
)

// wireVectors holds the page's test vectors by name, as they are written.
type wireVectors struct {
	t      *testing.T
	values map[string]string
}

func readWireVectors(t *testing.T) wireVectors {
	page, err := os.ReadFile("../docs/wire.md")
	check(t, err)
	v := wireVectors{t, map[string]string{}}
	for _, block := range regexp.MustCompile("(?s)```vectors\n(.*?)```").FindAllStringSubmatch(string(page), -1) {
		for line := range strings.Lines(strings.ReplaceAll(block[1], "\n ", " ")) {
			words := strings.Fields(line)
			v.values[words[0]] = strings.Trim(strings.Join(words[1:], ""), `"`)
		}
	}
	return v
}

func (v wireVectors) bytes(name string) []byte {
	value, err := hex.DecodeString(v.values[name])
	check(v.t, err)
	return value
}

func (v wireVectors) number(name string) uint64 {
	value, err := strconv.ParseUint(v.values[name], 10, 64)
	check(v.t, err)
	return value
}

func (v wireVectors) key(whose string) ed25519.PrivateKey {
	return ed25519.NewKeyFromSeed(v.bytes(whose + "_seed"))
}

func TestTheWireVectorsFollowFromThePage(t *testing.T) {
	v := readWireVectors(t)
	authority, founder, source := v.key("authority"), publicKey(v.key("founder")), v.key("source")
	cluster := genesisRecord(pb{}.putVarint(1, 1).put(2, publicKey(authority)).put(3, founder).put(4, []byte("expander")).putVarint(5, 1).put(6, founder))
	credential := pb{}.put(1, cluster.sign(authority, "member", publicKey(source)))
	o := outsider{cluster, source, credential, v.number("run"), v.number("boot"), v.number("nonce")}
	record, plan := o.signedRecord(v.values["name"], founder), chainPlan(o.id(), founder)
	batch := o.batch(o.header(1, plan), smallBody(v.values["topic"], v.values["data_1"]))
	first := pb{}.put(1, batch).put(15, pb{}.put(1, plan).put(2, credential))
	second := pb{}.put(1, o.batch(o.header(2, plan), smallBody(v.values["topic"], v.values["data_2"])))
	var prefix prefixBuffer
	compressedFirst := prefix.compress(first)

	computed := map[string]string{
		"source_peer_id": peerIDOf(o.id()).String(),
		"founder_token":  encodeToken(pb{}.put(1, cluster).put(2, v.bytes("founder_seed")).put(4, cluster.sign(authority, "member", founder))),
		"ring_position":  fmt.Sprint(cluster.ringPosition(o.id())),
		"message_id":     firstMessageID(batch),
	}
	for name, value := range map[string][]byte{
		"source_key": o.id(), "genesis": cluster, "cluster_id": hashOf(cluster), "credential": credential,
		"hello": o.hello(), "record": record.get(1), "record_signature": record.get(2),
		"stream": streamName(batch.get(1)), "plan": plan, "plan_id": batch.get(1).get(7), "body": batch.get(3), "header": batch.get(1),
		"digest": batchDigest(batch), "statement": cluster.statement("batch", batchDigest(batch)), "signature": batch.get(2),
		"frame_1": first, "frame_2": second, "compressed_1": compressedFirst, "compressed_2": prefix.compress(second),
	} {
		computed[name] = hex.EncodeToString(value)
	}
	for name, want := range computed {
		if v.values[name] != want {
			t.Errorf("%s should be %s", name, want)
		}
	}
}

func TestADaemonDeliversTheWireVectors(t *testing.T) {
	v := readWireVectors(t)
	d := startDaemon(t, t.TempDir(), "--token", v.values["founder_token"])
	status := decode[struct{ Addresses []string }](t, d.ctl("status", "--json").ok(t))
	overTCP := slices.IndexFunc(status.Addresses, func(address string) bool { return !strings.Contains(address, "quic") })
	hello := pb(v.bytes("hello"))
	o := outsider{genesisRecord: v.bytes("genesis"), key: v.key("source"), credential: hello.get(1), run: hello.number(2)}
	c := o.connect(t, status.Addresses[overTCP], publicKey(v.key("founder")))

	// The second frame has no credential, so the daemon needs the record first.
	c.send(directoryV1, pb{}.put(1, pb{}.put(1, v.bytes("record")).put(2, v.bytes("record_signature"))))
	awaitOutput(t, d.ctl, []string{"members"}, v.values["name"], v.values["source_peer_id"])
	check(t, c.write(broadcastV2, slices.Concat(v.bytes("compressed_1"), v.bytes("frame_1")[96:], v.bytes("compressed_2"), v.bytes("frame_2")[96:])))
	awaitOutput(t, d.ctl, []string{"log", "--json"}, v.values["message_id"], v.values["topic"], v.values["data_1"], v.values["data_2"])
}

// awaitOutput repeats a peerctl command until it prints the given words, in that order.
func awaitOutput(t *testing.T, ctl func(...string) result, args []string, words ...string) {
	t.Helper()
	eventually(t, func() error {
		output := ctl(args...).ok(t)
		for rest, found, i := output, false, 0; i < len(words); i++ {
			if _, rest, found = strings.Cut(rest, words[i]); !found {
				return fmt.Errorf("%q does not print %q in its place:\n%s", args, words[i], output)
			}
		}
		return nil
	})
}

// wireVisit is an outsider that is connected to node0, in a cluster of three daemons.
type wireVisit struct {
	outsider
	*outsiderConn
	cluster *cluster
}

func TestAnOutsiderSpeaksTheWireProtocol(t *testing.T) {
	for overlay, invite := range map[string][]string{"expander": {"invite"}, "debruijn": {"invite", "--reusable"}} {
		t.Run(overlay, func(t *testing.T) {
			t.Parallel() // most of the time goes to waiting for the daemon's timers
			c := up(t, "--nodes", "3", "--overlay", overlay)
			o, address := redeemToken(t, strings.TrimSpace(c.ctl("node0", invite...).ok(t)))
			founder := pb(o.genesisRecord).get(3)
			v := wireVisit{o, o.connect(t, address, founder), c}

			// Before it is anybody's neighbor, it can send by flooding.
			flooded := o.batch(o.header(1, nil), smallBody("t", "flooded"))
			v.send(broadcastV1, pb{}.put(1, flooded).put(15, pb{}.put(2, o.credential).putVarint(3, 1)))
			v.awaitLog("node2", firstMessageID(flooded), "flooded")

			v.becomeNeighbor(founder)
			theirs := v.receiveBatch()
			v.sendByPlan()
			v.compareHeads(theirs, v.repairAcrossRestart()...)
			v.serveLargePayload()
		})
	}
}

func (v wireVisit) awaitLog(name string, words ...string) {
	v.t.Helper()
	awaitOutput(v.t, func(args ...string) result { return v.cluster.ctl(name, args...) }, []string{"log", "--json"}, words...)
}

func (v wireVisit) becomeNeighbor(founder []byte) {
	v.send(directoryV1, pb{}.put(1, v.signedRecord("outsider", founder)))
	v.send(ringV1, ringFrame(ringQuestion))
	v.await(ringV1, "an answer", func(frame pb) bool { return frame.number(1) == ringAnswer })
	eventually(v.t, func() error {
		v.send(directoryV1, pb{}.put(4, nil))
		records := v.directory(v.genesisRecord)
		var summary uint64
		var names []string
		for name, record := range records {
			summary, names = summary^first64(hashOf(record)), append(names, name)
		}
		slices.SortFunc(names, func(a, b string) int {
			return cmp.Compare(v.ringPosition(records[a].get(1)), v.ringPosition(records[b].get(1)))
		})
		// The ring lists only live members.
		ring := decode[struct{ Ring []string }](v.t, v.cluster.ctl("node0", "topology", "--json").ok(v.t)).Ring
		if len(names) != 4 || !slices.Equal(ring, names) {
			return fmt.Errorf("the daemon's ring is %q, and ours %q", ring, names)
		}
		if !slices.ContainsFunc(v.frames(directoryV1), func(frame pb) bool { return frame.number(3) == summary }) {
			return errors.New("the daemon has sent no summary that equals ours")
		}
		return nil
	})
}

// receiveBatch has node0 broadcast, checks what arrives, and fetches it once more.
func (v wireVisit) receiveBatch() pb {
	accepted := v.cluster.ctl("node0", "broadcast", "--topic", "t", "routed").ok(v.t)
	frame := v.await(broadcastV2, "a batch", func(frame pb) bool { return frame.get(1) != nil })
	batch, hop := frame.get(1), frame.get(15)
	header := batch.get(1)
	switch source := header.get(1); {
	case !v.admits(source, hop.get(2)) || !v.verify(source, "batch", batchDigest(batch), batch.get(2)):
		v.t.Fatalf("the batch does not verify: %x", frame)
	case !bytes.Equal(batch.get(3), smallBody("t", "routed")) || !strings.Contains(accepted, firstMessageID(batch)):
		v.t.Fatalf("%s has the body %x, but peerctl said: %s", firstMessageID(batch), batch.get(3), accepted)
	case !bytes.Equal(hashOf(hop.get(1))[:16], header.get(7)) || !bytes.Contains(hop.get(1).get(1), v.id()):
		v.t.Fatalf("the batch did not come with a plan that includes us: %x", frame)
	}
	if served := v.fetch(header); !bytes.Equal(served, batch) {
		v.t.Fatalf("fetched %x, but was sent %x", served, batch)
	}
	return batch
}

func (v wireVisit) fetch(header pb) (batch pb) {
	v.send(broadcastV1, pb{}.put(3, pb{}.put(1, streamName(header)).putVarint(2, header.number(6))))
	return v.await(broadcastV2, "the answer to a fetch", func(frame pb) bool { return bytes.Equal(frame.get(4).get(2).get(1), header) }).get(4).get(2)
}

// sendByPlan sends batch 2 with its plan, and batch 3 under a plan that it keeps to itself.
func (v wireVisit) sendByPlan() {
	records := v.directory(v.genesisRecord)
	plan := chainPlan(v.id(), records["node0"].get(1), records["node1"].get(1), records["node2"].get(1))
	asksForPlan := func(frame pb) bool { return bytes.Equal(frame.get(15).get(4), v.id()) }
	v.send(broadcastV1, pb{}.put(1, v.batch(v.header(2, plan), smallBody("t", "planned"))).put(15, pb{}.put(1, plan)))
	v.awaitLog("node2", "planned")
	// A request for the plan would come before the answer to this fetch.
	if v.fetch(v.header(2, plan)); slices.ContainsFunc(v.frames(broadcastV2), asksForPlan) {
		v.t.Fatal("the daemon did not accept the plan")
	}
	v.send(broadcastV1, pb{}.put(1, v.batch(v.header(3, chainPlan(v.id())), smallBody("t", "unplanned"))))
	v.await(broadcastV2, "a request for the plan", asksForPlan)
	v.awaitLog("node2", "unplanned")
}

// repairAcrossRestart withholds batch 4, and opens a new stream that names it. The daemon must
// fetch it, and deliver it first. It returns the last batch of both streams.
func (v wireVisit) repairAcrossRestart() []pb {
	withheld, restarted := v.batch(v.header(4, nil), smallBody("t", "withheld")), v.outsider
	stream := streamName(withheld.get(1))
	restarted.boot++
	next := restarted.batch(restarted.header(1, nil).put(8, stream).putVarint(9, 4), smallBody("t", "restarted"))
	v.send(broadcastV1, pb{}.put(1, next))
	v.send(broadcastV1, pb{}.put(2, pb{}.put(1, pb{}.put(1, stream).putVarint(2, 4).put(5, v.id()))))
	v.await(broadcastV2, "a fetch", func(frame pb) bool { return bytes.Equal(frame.get(3).get(1), stream) && frame.get(3).number(2) == 4 })
	v.send(broadcastV1, pb{}.put(4, pb{}.put(1, stream).put(2, withheld)))
	v.awaitLog("node0", "withheld", "restarted")
	return []pb{withheld, next}
}

// compareHeads asks for the daemon's list, which must end at the given batches.
func (v wireVisit) compareHeads(theirs pb, ours ...pb) {
	v.send(broadcastV1, pb{}.put(2, pb{}.putFixed(2, 0)))
	list := v.await(broadcastV2, "a list", func(frame pb) bool { return frame.get(2).get(4) != nil }).get(2)
	last := append(ours, theirs)
	if got, want := list.get(4).number(1), headsSummary(last...); got != want || len(list.all(1)) != len(last) {
		v.t.Fatalf("a list of %d heads with the summary %d, want %d with %d", len(list.all(1)), got, len(last), want)
	}
}

func (v wireVisit) serveLargePayload() {
	payload := make([]byte, 200_000)
	_, _ = rand.Read(payload) // it never fails
	body, chunks := largeBody(payload)
	batch := v.batch(v.header(5, nil), body)
	v.send(broadcastV1, pb{}.put(1, batch))
	request := v.await(transferV1, "a request for chunks", func(frame pb) bool { return bytes.Equal(frame.get(1), blobName(batch)) })
	for i := request.number(2); i < request.number(3); i++ {
		v.send(transferV1, pb{}.put(1, blobName(batch)).putVarint(2, i).put(5, chunks[i]))
	}
	v.awaitLog("node0", firstMessageID(batch), hex.EncodeToString(hashOf(payload)))
}
