// Package text reads text as editors, spreadsheets and Windows shells save it.
// It follows what the bytes make certain, and never guesses a code page.
package text

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"os"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

var (
	utf16LE = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	utf16BE = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
)

// marks lists the byte-order marks, each before any that is a prefix of it.
var marks = []struct {
	bytes    string
	encoding encoding.Encoding
}{
	{"\xef\xbb\xbf", nil},
	{"\xff\xfe\x00\x00", utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)},
	{"\x00\x00\xfe\xff", utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)},
	{"\xff\xfe", utf16LE},
	{"\xfe\xff", utf16BE},
}

var newlines = strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n")

// Decode returns a file's text in UTF-8, with "\n" for line ends and no
// byte-order mark. It takes UTF-8, UTF-16 with or without a mark, and UTF-32
// with one. Anything else is an error that names the line.
func Decode(data []byte) (string, error) {
	wide, data := sniff(data)
	if wide != nil {
		var err error
		if data, err = wide.NewDecoder().Bytes(data); err != nil {
			return "", fmt.Errorf("decoding %v: %w", wide, err)
		}
	}
	// A tool that adds a mark does not always look for one first.
	text := newlines.Replace(strings.TrimLeft(string(data), "\ufeff"))
	line := 1
	for i, r := range text {
		switch {
		case r == '\n':
			line++
		case r == 0:
			return "", fmt.Errorf("line %d: a NUL byte: this is binary data or a mix of encodings; save it as UTF-8 text", line)
		case r == utf8.RuneError && wide != nil:
			return "", fmt.Errorf("line %d: damaged %v; save the file again as UTF-8", line, wide)
		case r == utf8.RuneError && !strings.HasPrefix(text[i:], string(utf8.RuneError)):
			return "", fmt.Errorf("line %d: byte 0x%02X is not UTF-8: the file may use a legacy code page "+
				"such as Windows-1252; save it as UTF-8", line, text[i])
		}
	}
	return text, nil
}

// sniff returns data's encoding, or nil for UTF-8, and data without its mark.
func sniff(data []byte) (encoding.Encoding, []byte) {
	for _, mark := range marks {
		if rest, ok := bytes.CutPrefix(data, []byte(mark.bytes)); ok {
			return mark.encoding, rest
		}
	}
	// UTF-8 text has no zero byte. In UTF-16 every space, digit and line end has
	// one, always on the same side.
	var zeros [2]int
	for i, b := range data {
		if b == 0 {
			zeros[i%2]++
		}
	}
	switch enough := max(1, len(data)/16); {
	case len(data)%2 != 0:
	case zeros[1] > max(enough, 2*zeros[0]):
		return utf16LE, data
	case zeros[0] > max(enough, 2*zeros[1]):
		return utf16BE, data
	}
	return nil, data
}

// NewReader returns r's bytes untouched, unless they begin with a byte-order
// mark: then it drops the mark and decodes the rest to UTF-8. It waits for more
// input only while what it has could be the start of a mark or of a character,
// so it suits a terminal or a slow pipe.
func NewReader(r io.Reader) io.Reader { return &reader{source: r} }

type reader struct {
	source, decoded io.Reader
}

func (r *reader) Read(p []byte) (int, error) {
	if r.decoded == nil {
		r.decoded = followMark(bufio.NewReader(r.source))
	}
	return r.decoded.Read(p)
}

func followMark(source *bufio.Reader) io.Reader {
	var rest io.Reader = source
	var head []byte
	for ended, i := false, 0; i < len(marks); i++ {
		mark := marks[i]
		for !ended && len(head) < len(mark.bytes) && strings.HasPrefix(mark.bytes, string(head)) {
			if b, err := source.ReadByte(); err == nil {
				head = append(head, b)
			} else {
				// A terminal reports its end only once.
				ended, rest = true, failed{err}
			}
		}
		if after, ok := bytes.CutPrefix(head, []byte(mark.bytes)); ok {
			rest = io.MultiReader(bytes.NewReader(after), rest)
			if mark.encoding == nil {
				return rest
			}
			return mark.encoding.NewDecoder().Reader(rest)
		}
	}
	return io.MultiReader(bytes.NewReader(head), rest)
}

type failed struct{ err error }

func (f failed) Read([]byte) (int, error) { return 0, f.err }

// ReadFile is Decode for a file of at most limit bytes. Its errors name the file.
func ReadFile(path string, limit int64) (string, error) {
	file, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer func() { _ = file.Close() }()
	data, err := io.ReadAll(io.LimitReader(file, limit+1))
	if err != nil {
		return "", err
	}
	if int64(len(data)) > limit {
		return "", fmt.Errorf("%s is larger than the limit of %d bytes", path, limit)
	}
	content, err := Decode(data)
	if err != nil {
		return "", fmt.Errorf("%s: %w", path, err)
	}
	return content, nil
}
