package p2p

import (
	"bufio"
	"encoding/binary"
	"io"

	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/peerd/peerd/internal/core/step"
)

// deltaProtocol is version 2 of the broadcast stream. It carries the frames of
// version 1, less the bytes at the start that repeat the frame before: a source's
// batches have nearly the same header.
const deltaProtocol = protocol.ID("/peerd/broadcast/2")

// deltaBytes covers a batch's header. It ends before the body, so that the size of
// a packet says nothing of how alike two messages are.
const deltaBytes = 96

// delta is the start of the last frames on one stream, as both ends know it.
type delta [deltaBytes]byte

// appendFrame adds data's length, a bit for each of its first bytes that is set if
// the byte repeats, and all the bytes that do not.
func (d *delta) appendFrame(buffer, data []byte) []byte {
	head := data[:min(len(data), deltaBytes)]
	buffer = binary.AppendUvarint(buffer, uint64(len(data)))
	repeats := len(buffer)
	buffer = append(buffer, make([]byte, (len(head)+7)/8)...)
	for i, b := range head {
		if d[i] == b {
			buffer[repeats+i/8] |= 1 << (i % 8)
		} else {
			d[i], buffer = b, append(buffer, b)
		}
	}
	return append(buffer, data[len(head):]...)
}

func (d *delta) readFrame(r *bufio.Reader, limit uint64) ([]byte, error) {
	size, err := readSize(r, limit)
	if err != nil {
		return nil, err
	}
	head := d[:min(size, deltaBytes)]
	var repeats [deltaBytes / 8]byte
	for i := 0; i < (len(head)+7)/8 && err == nil; i++ {
		repeats[i], err = r.ReadByte()
	}
	for i := 0; i < len(head) && err == nil; i++ {
		if repeats[i/8]>>(i%8)&1 == 0 {
			head[i], err = r.ReadByte()
		}
	}
	if err != nil {
		return nil, err
	}
	data := make([]byte, size)
	_, err = io.ReadFull(r, data[copy(data, head):])
	return data, err
}

// protocolsOf lists the versions of a machine's stream, the best first.
func protocolsOf(proto step.Proto) []protocol.ID {
	if proto == step.Broadcast {
		return []protocol.ID{deltaProtocol, protocolID(proto)}
	}
	return []protocol.ID{protocolID(proto)}
}

// framing writes or reads the frames of one stream.
type framing struct {
	append func(buffer, data []byte) []byte
	read   func(r *bufio.Reader, limit uint64) ([]byte, error)
}

func newFraming(id protocol.ID) framing {
	if id != deltaProtocol {
		return framing{appendFrame, readFrame}
	}
	d := new(delta)
	return framing{d.appendFrame, d.readFrame}
}
