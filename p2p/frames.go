package p2p

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"
	"go.uber.org/zap"

	"github.com/peerd/peerd/internal/core/step"
)

// framesPerSecond is what one peer may send. A faster one is read more slowly.
const framesPerSecond = 50_000

// protocolID names a machine's streams. The number is the version of its frames.
func protocolID(proto step.Proto) protocol.ID { return protocol.ID("/peerd/" + proto.String() + "/1") }

// appendFrame adds data behind its length, a varint.
func appendFrame(buffer, data []byte) []byte {
	return append(binary.AppendUvarint(buffer, uint64(len(data))), data...)
}

type oversizeError struct{ size, limit uint64 }

func (e oversizeError) Error() string {
	return fmt.Sprintf("a frame of %d bytes is over the limit of %d", e.size, e.limit)
}

func readSize(r *bufio.Reader, limit uint64) (uint64, error) {
	size, err := binary.ReadUvarint(r)
	if err == nil && size > limit {
		err = oversizeError{size, limit}
	}
	return size, err
}

func readFrame(r *bufio.Reader, limit uint64) ([]byte, error) {
	size, err := readSize(r, limit)
	if err != nil {
		return nil, err
	}
	data := make([]byte, size)
	_, err = io.ReadFull(r, data)
	return data, err
}

// readFrames serves one incoming stream. A stream lasts as long as its link, so
// when one ends the link does, and the machines hear that frames may be lost.
func (h *Host) readFrames(proto step.Proto, frames framing, s network.Stream) {
	c := h.connected(s.Conn())
	if h.await(c) != nil || proto == step.Everyone || c.reading[proto].Swap(true) {
		_ = s.Reset()
		return
	}
	l := c.link
	defer h.closeLink(l)
	r := bufio.NewReaderSize(s, 2<<10)
	for l.pace.Wait(l.ctx) == nil {
		data, err := frames.read(r, step.MaxFrameBytes)
		if oversize, ok := errors.AsType[oversizeError](err); ok {
			h.log.Warn("closing a connection", zap.String("member", h.nameOf(l.peer)), zap.Error(oversize))
		}
		if err != nil || l.ctx.Err() != nil {
			return
		}
		now := clock()
		l.heard.Store(now)
		l.used.Store(now)
		h.receiver.Frame(proto, step.Frame{From: l.peer, Data: data})
	}
}
