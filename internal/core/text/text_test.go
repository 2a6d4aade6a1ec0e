package text

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"strings"
	"testing"
	"testing/iotest"
	"unicode/utf8"

	"golang.org/x/text/encoding"
)

func encode(t testing.TB, e encoding.Encoding, text string) string {
	if e == nil {
		return text
	}
	encoded, err := e.NewEncoder().String(text)
	if err != nil {
		t.Fatal(err)
	}
	return encoded
}

func TestDecodeReadsEveryUnicodeFormAlike(t *testing.T) {
	const want = "Zürich 東京\n😀 b\n"
	for _, end := range []string{"\n", "\r\n", "\r"} {
		saved := strings.ReplaceAll(want, "\n", end)
		files := []string{saved, encode(t, utf16LE, saved), encode(t, utf16BE, saved)}
		for _, mark := range marks {
			files = append(files, mark.bytes+encode(t, mark.encoding, saved))
		}
		for _, file := range files {
			if got, err := Decode([]byte(file)); got != want || err != nil {
				t.Errorf("%q: got %q, %v", file, got, err)
			}
		}
	}
}

func TestDecodeNamesTheLineItCannotRead(t *testing.T) {
	for file, want := range map[string]string{
		"a b\r\nZ\xfcrich c\r\n":  "line 2: byte 0xFC is not UTF-8",
		"a b\n\nc\x00d":           "line 3: a NUL byte",
		"\xff\xfea\x00\n\x00\x62": "line 2: damaged UTF-16",
	} {
		if _, err := Decode([]byte(file)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", file, err, want)
		}
	}
}

func TestReaderPassesUnmarkedBytesThrough(t *testing.T) {
	for _, input := range []string{"", "a", "\xef", "\xef\xbb", "\xff", "\x00\x00", "a\x00b\x00\r\n\xfc", "a\ufeff"} {
		if err := iotest.TestReader(NewReader(strings.NewReader(input)), []byte(input)); err != nil {
			t.Errorf("%q: %v", input, err)
		}
	}
	broken := errors.New("broken")
	if _, err := io.ReadAll(NewReader(iotest.ErrReader(broken))); !errors.Is(err, broken) {
		t.Errorf("got %v, want the source's error", err)
	}
}

// silence is a user who has typed nothing more.
type silence struct{ t *testing.T }

func (s silence) Read([]byte) (int, error) {
	s.t.Error("waited for more input")
	return 0, io.EOF
}

func TestReaderYieldsALineWithoutWaitingForTheNext(t *testing.T) {
	for _, want := range []string{"\n", "é😀\r\n"} {
		inputs := []string{want}
		for _, mark := range marks {
			inputs = append(inputs, mark.bytes+encode(t, mark.encoding, want))
		}
		for _, input := range inputs {
			typed := io.MultiReader(iotest.OneByteReader(strings.NewReader(input)), silence{t})
			if got, err := bufio.NewReader(NewReader(typed)).ReadString('\n'); got != want || err != nil {
				t.Errorf("%q: got %q, %v", input, got, err)
			}
		}
	}
}

func FuzzDecode(f *testing.F) {
	for _, mark := range marks {
		f.Add([]byte(mark.bytes + encode(f, mark.encoding, "a é\r\n")))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if text, err := Decode(data); err == nil && (!utf8.ValidString(text) || strings.ContainsAny(text, "\r\x00")) {
			t.Errorf("got %q", text)
		}
		_, rest := sniff(data)
		if got, _ := io.ReadAll(NewReader(bytes.NewReader(data))); len(rest) == len(data) && !bytes.Equal(got, data) {
			t.Errorf("the reader changed unmarked bytes to %q", got)
		}
	})
}
