package main

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"hash/crc32"
	"math/rand/v2"
)

// A message is its number, "=", random bytes and a checksum. Every system gets
// the same ones, so they avoid the bytes that the kvstore or a line would split at.
const (
	digits      = 8
	separators  = "=:\r\n"
	maxMessages = 1 << 28
	// A stream is one author's messages. The top bits of a number name it, so that
	// several members can send at once.
	streams = 1 << 32 / maxMessages
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// author writes numbered messages.
type author struct {
	random  *rand.ChaCha8
	stream  int
	written int
}

func newAuthor(stream int) *author {
	return &author{random: rand.NewChaCha8([32]byte{byte(stream)}), stream: stream}
}

// write fills message with the next one.
func (a *author) write(message []byte) {
	end := len(message) - digits
	filling := message[digits+1 : end]
	_, _ = a.random.Read(filling) // it never fails
	for _, separator := range []byte(separators) {
		for rest := filling; ; {
			i := bytes.IndexByte(rest, separator)
			if i < 0 {
				break
			}
			rest[i] |= 0x80
			rest = rest[i:]
		}
	}
	putHex(message, uint32(a.stream*maxMessages+a.written))
	message[digits] = '='
	putHex(message[end:], crc32.Checksum(message[:end], castagnoli))
	a.written++
}

func putHex(into []byte, value uint32) {
	var raw [4]byte
	binary.BigEndian.PutUint32(raw[:], value)
	hex.Encode(into, raw[:])
}

func readHex(from []byte) (uint32, bool) {
	var raw [4]byte
	_, err := hex.Decode(raw[:], from[:digits])
	return binary.BigEndian.Uint32(raw[:]), err == nil
}

// streamOf does not check the message. A tally does.
func streamOf(message []byte) int {
	if len(message) < digits {
		return 0
	}
	number, _ := readHex(message)
	return int(number / maxMessages)
}

// tally checks that one member delivers an author's messages intact, and once.
// Since only the author makes them, a full count means that none is missing.
type tally struct {
	seen  []uint64
	count int
}

func (t *tally) add(message []byte) error {
	end := len(message) - digits
	if end <= digits {
		return errors.New("a message was cut short")
	}
	number, _ := readHex(message) // the checksum covers it
	if sum, ok := readHex(message[end:]); !ok || sum != crc32.Checksum(message[:end], castagnoli) {
		return errors.New("a message was damaged")
	}
	number %= maxMessages
	word, bit := int(number/64), uint64(1)<<(number%64)
	for word >= len(t.seen) {
		t.seen = append(t.seen, 0)
	}
	if t.seen[word]&bit != 0 {
		return fmt.Errorf("message %d was delivered twice", number)
	}
	t.seen[word] |= bit
	t.count++
	return nil
}
