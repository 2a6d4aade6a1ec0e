package p2p

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"testing"

	"github.com/peerd/peerd/internal/core/step"
)

func TestARepeatedHeaderIsLeftOutButNoBodyIs(t *testing.T) {
	var d delta
	frame := bytes.Repeat([]byte{7}, deltaBytes+20)
	first, second := d.appendFrame(nil, frame), d.appendFrame(nil, frame)
	if overhead := 1 + deltaBytes/8; len(first) != overhead+len(frame) || len(second) != overhead+20 {
		t.Errorf("a frame of %d bytes took %d, and again %d", len(frame), len(first), len(second))
	}
}

func TestBroadcastFramesCrossInEitherVersion(t *testing.T) {
	for _, old := range []bool{false, true} {
		c := newCluster(t)
		a := c.host(t, overTCP)
		if old {
			a.host.RemoveStreamHandler(deltaProtocol)
		}
		b := c.host(t, overTCP, a.Addrs()...)
		await(t, b, step.LinkUp{Peer: a.id, Local: true})
		for _, text := range []string{"header one", "", "header two", "head"} {
			b.Send(step.Broadcast, step.Send{To: a.id, Data: []byte(text)})
			if got := next(t, a.frames[step.Broadcast]).Data; string(got) != text {
				t.Fatalf("version 1 only: %v; got %q, want %q", old, got, text)
			}
		}
	}
}

func FuzzDelta(f *testing.F) {
	f.Add([]byte("\x03\x02ac,one,one,,only"))
	f.Add(bytes.Repeat(append(make([]byte, 2*deltaBytes), ','), 3))
	f.Fuzz(func(t *testing.T, input []byte) {
		const limit = 1 << 10
		for d, r := new(delta), bufio.NewReader(bytes.NewReader(input)); ; {
			if data, err := d.readFrame(r, limit); len(data) > limit {
				t.Fatalf("%d bytes were allocated", len(data))
			} else if err != nil {
				break
			}
		}
		var writer, reader delta
		var stream []byte
		frames := bytes.Split(input, []byte(","))
		for _, frame := range frames {
			stream = writer.appendFrame(stream, frame)
		}
		r := bufio.NewReader(bytes.NewReader(stream))
		for _, want := range frames {
			if got, err := reader.readFrame(r, uint64(len(input))); err != nil || !bytes.Equal(got, want) {
				t.Fatalf("got %q, %v; want %q", got, err, want)
			}
		}
		if _, err := reader.readFrame(r, limit); !errors.Is(err, io.EOF) {
			t.Errorf("after the last frame: %v", err)
		}
	})
}
