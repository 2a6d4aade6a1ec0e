package broadcast

import (
	"bytes"

	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/broadcastpb"
)

const (
	// The numbers of Frame's batch and of Batch's body.
	fieldBatch, fieldBody = 1, 3
	// maxEnvelope is the most that a plain frame holds besides its body.
	maxEnvelope = 256
)

// decodeFrame reports whether data is well formed, and whether it is plain: a
// batch with its body and nothing else to speak of. Nearly all bytes travel so.
// Such a body stays a slice of data, and data can be relayed as it is.
func decodeFrame(data []byte, frame *broadcastpb.Frame) (ok, plain bool) {
	encoded, ok := wire.DecodeAround(data, frame, fieldBatch)
	if !ok || frame.Batch != nil || encoded == nil {
		return ok && frame.Batch == nil, false
	}
	frame.Batch = &broadcastpb.Batch{}
	body, ok := wire.DecodeAround(encoded, frame.Batch, fieldBody)
	if !ok || frame.Batch.Body != nil {
		return false, false
	}
	plain = len(data) <= len(body)+maxEnvelope && frame.Hop == nil && frame.Batch.Certificate == nil
	if frame.Batch.Body = body; !plain {
		frame.Batch.Body = bytes.Clone(body) // or it would keep a liar's padding in memory
	}
	return true, plain
}
