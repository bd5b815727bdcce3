package trace

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/hetmcached/hetmcached/loadgen/internal/wire"
	"github.com/hetmcached/hetmcached/loadgen/internal/workload"
)

// Format is the layout of a trace.
type Format string

// Auto takes a trace for Twitter's if its first line has seven fields.
const (
	Auto    Format = "auto"
	Keys    Format = "keys"
	Twitter Format = "twitter"
)

// Validate reports an unknown format.
func (f Format) Validate() error {
	if f != Auto && f != Keys && f != Twitter {
		return fmt.Errorf("--format %q: choose %s, %s or %s", f, Auto, Keys, Twitter)
	}
	return nil
}

// Request is one row of a trace.
type Request struct {
	Op wire.Op
	// Key is valid until the next row is read.
	Key []byte
	// ValueSize is zero for a get whose value's size the trace does not give.
	ValueSize int
	// TTL is in seconds.
	TTL int
}

// Reader streams a trace.
type Reader struct {
	lines   *bufio.Scanner
	release func()
	line    int
	format  Format
	// guessed is set when Keys was inferred, not asked for.
	guessed bool
	// started is set once the first line with content has fixed the layout.
	started bool
	// seenKey is set once a list of keys is past where its heading could be.
	seenKey bool
	csv     csvParser
}

const maxLine = 64 << 10

// NewReader starts reading a trace. Close the Reader when done.
func NewReader(source io.Reader, format Format) (*Reader, error) {
	if err := format.Validate(); err != nil {
		return nil, err
	}
	plain, release, err := decompress(source)
	if err != nil {
		return nil, err
	}
	r := &Reader{lines: bufio.NewScanner(decodeText(plain)), release: release, format: format}
	r.lines.Buffer(make([]byte, maxLine), maxLine)
	r.lines.Split(splitLines)
	return r, nil
}

// Close frees the decompressor. It does not close the source.
func (r *Reader) Close() { r.release() }

// Next returns the next request, io.EOF at the end, or an error that names
// the line.
func (r *Reader) Next() (Request, error) {
	for r.lines.Scan() {
		r.line++
		request, ok, err := r.parse(r.lines.Bytes())
		if err != nil && r.lines.Err() != nil {
			// The row is bad because the input broke off inside it.
			return Request{}, fmt.Errorf("line %d: %w", r.line, r.lines.Err())
		}
		if err != nil {
			return Request{}, fmt.Errorf("line %d: %w", r.line, err)
		}
		if ok {
			return request, nil
		}
	}
	switch err := r.lines.Err(); {
	case errors.Is(err, bufio.ErrTooLong):
		return Request{}, fmt.Errorf("line %d: longer than %d bytes; a trace is text with one request per line", r.line+1, maxLine)
	case err != nil:
		return Request{}, fmt.Errorf("line %d: %w", r.line+1, err)
	}
	return Request{}, io.EOF
}

// parse reports false for a line that holds no request.
func (r *Reader) parse(line []byte) (Request, bool, error) {
	// Joining files with cat leaves byte-order marks in the middle.
	line = bytes.TrimSpace(bytes.TrimPrefix(line, []byte("\ufeff")))
	// Spreadsheets write an empty row as its delimiters.
	if len(line) == 0 || r.format != Keys && len(bytes.Trim(line, delimiters+` "`)) == 0 {
		return Request{}, false, nil
	}
	if bytes.IndexByte(line, 0) >= 0 {
		return Request{}, false, errors.New("holds a NUL byte: a trace is text, in UTF-8 or in UTF-16 with a byte-order mark")
	}
	if !r.started {
		r.started = true
		if err := r.detect(line); err != nil {
			return Request{}, false, err
		}
	}
	if r.format == Twitter {
		return r.csv.parse(line)
	}
	// A stray first line must not turn a whole CSV file into a list of keys.
	if r.guessed && bytes.ContainsAny(line, delimiters) {
		if _, fields := guessDelimiter(line); fields >= columns {
			return Request{}, false, fmt.Errorf("%.80q looks like CSV, but the lines above it do not: remove them, or give --format keys", line)
		}
	}
	key := unquote(line)
	if !r.seenKey {
		r.seenKey = true
		if isKeyHeading(key) {
			return Request{}, false, nil
		}
	}
	return Request{Op: wire.Get, Key: key}, true, checkKey(key)
}

func (r *Reader) detect(line []byte) error {
	delimiter, fields := guessDelimiter(line)
	r.csv.delimiter = delimiter
	switch {
	case r.format != Auto:
	case fields >= columns:
		r.format = Twitter
	case fields == 1:
		r.format, r.guessed = Keys, true
	default:
		return fmt.Errorf("%.80q has %d fields, but Twitter's format has %d (%s); if the whole line is a key, give --format keys",
			line, fields, columns, columnList)
	}
	return nil
}

func isKeyHeading(text []byte) bool {
	switch normalise(text) {
	case "key", "keys", "cachekey", "anonymizedkey":
		return true
	}
	return false
}

// normalise keeps a heading's letters and digits, in lower case.
func normalise(heading []byte) string {
	return strings.Map(func(c rune) rune {
		if 'a' <= c && c <= 'z' || '0' <= c && c <= '9' {
			return c
		}
		return -1
	}, strings.ToLower(string(heading)))
}

func checkKey(key []byte) error {
	if len(key) == 0 || len(key) > workload.MaxKeySize {
		return fmt.Errorf("key %.80q has %d bytes; the protocol allows 1 to %d", key, len(key), workload.MaxKeySize)
	}
	for _, c := range key {
		if c <= ' ' || c == 0x7f {
			return fmt.Errorf("key %.80q holds a space or a control character, which the protocol forbids", key)
		}
	}
	return nil
}
