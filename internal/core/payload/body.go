// Package payload is the format of what users broadcast, shared by the three
// guarantees and the delivery log. A body holds either a batch of small
// messages or the manifest of one large message.
package payload

import (
	"errors"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/peerd/peerd/internal/core/payload/bounds"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/payloadpb"
)

// Limits on what a source may send.
const (
	// MaxBytes is the largest payload.
	MaxBytes = bounds.MaxBytes
	// MaxInlineBytes is the largest payload that travels inside a body.
	MaxInlineBytes = 64 << 10
	// MaxBodyBytes is the largest encoded body.
	MaxBodyBytes = 256 << 10
	// MaxMessages is the most messages in one body.
	MaxMessages = 4096
)

// Field numbers of payloadpb.Body and payloadpb.Message. Small messages are
// read and written in place, because every member does so for every message.
const (
	fieldMessage = 1
	fieldLarge   = 2
	fieldTopic   = 1
	fieldData    = 2
)

// ErrMalformed reports a body that no honest source would sign.
var ErrMalformed = errors.New("malformed message body")

// Message is one small message.
type Message struct {
	Topic string
	Data  []byte
}

// Append adds m to a body of small messages. Two such bodies, concatenated,
// are again one.
func Append(body []byte, m Message) []byte {
	size := 1 + protowire.SizeBytes(len(m.Data))
	if m.Topic != "" {
		size += 1 + protowire.SizeBytes(len(m.Topic))
	}
	body = protowire.AppendTag(body, fieldMessage, protowire.BytesType)
	body = protowire.AppendVarint(body, uint64(size))
	if m.Topic != "" {
		body = protowire.AppendTag(body, fieldTopic, protowire.BytesType)
		body = protowire.AppendString(body, m.Topic)
	}
	body = protowire.AppendTag(body, fieldData, protowire.BytesType)
	return protowire.AppendBytes(body, m.Data)
}

// Check validates a body. It returns the number of messages and, if the one
// message is large, its manifest.
func Check(body []byte) (count int, large *Manifest, err error) {
	return Visit(body, func(int, Message) {})
}

// Visit is Check that also calls visit with each small message. The message's
// data is a slice of body.
func Visit(body []byte, visit func(index int, m Message)) (count int, large *Manifest, err error) {
	if len(body) == 0 || len(body) > MaxBodyBytes {
		return 0, nil, ErrMalformed
	}
	if raw, rest, ok := cutField(body, fieldLarge); ok && len(rest) == 0 {
		var pb payloadpb.Manifest
		if !wire.Decode(raw, &pb) || pb.Size > MaxBytes {
			return 0, nil, ErrMalformed
		}
		large = &Manifest{Topic: pb.Topic, Size: int64(pb.Size), Leaves: pb.Leaves}
		if !large.valid() {
			return 0, nil, ErrMalformed
		}
		return 1, large, nil
	}
	var m Message
	for ; len(body) > 0; count++ {
		raw, rest, ok := cutField(body, fieldMessage)
		if !ok || count == MaxMessages || !m.parse(raw) {
			return 0, nil, ErrMalformed
		}
		visit(count, m)
		body = rest
	}
	return count, nil, nil
}

// parse overwrites m, keeping its topic string if that is unchanged.
func (m *Message) parse(raw []byte) bool {
	topic, raw, _ := cutField(raw, fieldTopic)
	if string(topic) != m.Topic {
		if m.Topic = string(topic); bounds.CheckTopic(m.Topic) != nil {
			return false
		}
	}
	m.Data, raw, _ = cutField(raw, fieldData)
	return len(raw) == 0 && len(m.Data) <= MaxInlineBytes
}

// cutField takes a length-delimited field off the front of b, if it is there.
func cutField(b []byte, field protowire.Number) (value, rest []byte, ok bool) {
	if len(b) == 0 || uint64(b[0]) != protowire.EncodeTag(field, protowire.BytesType) {
		return nil, b, false
	}
	value, n := protowire.ConsumeBytes(b[1:])
	if n < 0 {
		return nil, b, false
	}
	return value, b[1+n:], true
}
