package trace

import (
	"bufio"
	"bytes"
	"compress/bzip2"
	"errors"
	"fmt"
	"io"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
	"github.com/ulikunitz/xz"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// decompress returns the plain bytes and a function that frees the decoder.
func decompress(source io.Reader) (io.Reader, func(), error) {
	in := bufio.NewReader(source)
	magic, err := in.Peek(10)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, nil, err
	}
	starts := func(prefix string) bool { return bytes.HasPrefix(magic, []byte(prefix)) }
	switch {
	case starts("\x1f\x8b"):
		r, err := gzip.NewReader(in)
		return r, func() {}, err
	case starts("\x28\xb5\x2f\xfd"), starts("\x50\x2a\x4d\x18"): // pzstd opens with a skippable frame
		r, err := zstd.NewReader(in, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(1<<31))
		if err != nil {
			return nil, nil, err
		}
		return r, r.Close, nil
	case starts("BZh") && bytes.HasSuffix(magic, []byte("1AY&SY")):
		return bzip2.NewReader(in), func() {}, nil
	case starts("\xfd7zXZ"):
		r, err := xz.NewReader(in)
		if err != nil {
			return nil, nil, fmt.Errorf("xz: %w", err)
		}
		return r, func() {}, nil
	case starts("PK\x03\x04"), starts("\x04\x22\x4d\x18"):
		return nil, nil, errors.New("zip, xlsx and lz4 are not read: save as CSV, use gzip, zstd, xz or bzip2, or unpack the trace into a pipe and name it as -")
	}
	return in, func() {}, nil
}

// decodeText drops a byte-order mark and converts UTF-16 that has one. Other
// bytes pass untouched, since keys need not be UTF-8.
func decodeText(r io.Reader) io.Reader {
	return transform.NewReader(r, unicode.BOMOverride(transform.Nop))
}

// splitLines ends a line at LF, CRLF or a lone CR.
func splitLines(data []byte, atEOF bool) (advance int, line []byte, err error) {
	i := bytes.IndexAny(data, "\r\n")
	switch {
	case i < 0 && atEOF && len(data) > 0:
		return len(data), data, nil
	case i < 0, data[i] == '\r' && i == len(data)-1 && !atEOF:
		return 0, nil, nil
	case bytes.HasPrefix(data[i:], []byte("\r\n")):
		return i + 2, data[:i], nil
	}
	return i + 1, data[:i], nil
}

// splitFields appends a line's fields, without the spaces or quotes around
// them. It differs from encoding/csv in not allocating, and in taking a stray
// quote as part of a key.
func splitFields(fields [][]byte, line []byte, delimiter byte) [][]byte {
	for {
		line = bytes.TrimLeft(line, " ")
		quoted := quotedLength(line)
		end := bytes.IndexByte(line[quoted:], delimiter)
		if end < 0 {
			return append(fields, unquote(line))
		}
		fields = append(fields, unquote(line[:quoted+end]))
		line = line[quoted+end+1:]
	}
}

// quotedLength returns the length of the quoted string that starts text, or 0.
func quotedLength(text []byte) int {
	if len(text) == 0 || text[0] != '"' {
		return 0
	}
	for i := 1; i < len(text); i++ {
		if text[i] == '"' {
			if i++; i == len(text) || text[i] != '"' {
				return i
			}
		}
	}
	return 0
}

func unquote(field []byte) []byte {
	field = bytes.TrimSpace(field)
	if len(field) == 0 || quotedLength(field) != len(field) {
		return field
	}
	field = bytes.TrimSpace(field[1 : len(field)-1])
	if bytes.Contains(field, []byte(`""`)) {
		return bytes.ReplaceAll(field, []byte(`""`), []byte(`"`))
	}
	return field
}
