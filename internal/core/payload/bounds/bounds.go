// Package bounds holds the limits on a message that a sender can check for itself. It is
// apart from payload so that package client can import it without protobuf.
package bounds

import (
	"fmt"

	"github.com/peerd/peerd/internal/core/setting"
)

const (
	// MaxBytes is the largest payload.
	MaxBytes = 64 << 20
	// MaxTopicBytes is the longest topic.
	MaxTopicBytes = 128
)

// ErrTooLarge is the refusal of a payload over MaxBytes.
var ErrTooLarge = fmt.Errorf("a payload is at most 64 MiB (%d bytes)", MaxBytes)

// CheckTopic rejects a topic that is too long or not printable text.
func CheckTopic(topic string) error {
	if len(topic) > MaxTopicBytes {
		return fmt.Errorf("a topic is at most %d bytes, and this one is %d", MaxTopicBytes, len(topic))
	}
	if !setting.Printable(topic) {
		return fmt.Errorf("the topic %q has a character that is not printable", topic)
	}
	return nil
}
