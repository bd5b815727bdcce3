package wire

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/hetmcached/hetmcached/loadgen/internal/workload"
)

// ErrWrongValue marks a value that was never stored under its key.
var ErrWrongValue = errors.New("wrong value")

// ErrNoMemory marks a write that a full server turned down.
var ErrNoMemory = errors.New("the server is out of memory")

// ErrTooLarge marks a value above the server's limit.
var ErrTooLarge = errors.New("the value is too large for the server's -I")

// CheckValue returns an [ErrWrongValue] unless a value belongs to its key.
func CheckValue(key, value []byte, flags uint32, allowEmpty bool) error {
	if flags == 0 && (len(value) > 0 || allowEmpty) && workload.ValueMatches(key, value) {
		return nil
	}
	return wrongValue(key, len(value), flags)
}

func wrongValue(key []byte, size int, flags uint32) error {
	return fmt.Errorf("%w for key %s: loadgen never stores these %d bytes with flags %d there",
		ErrWrongValue, string(key), size, flags)
}

const (
	minBuffer = 32 << 10
	maxLine   = 4 << 10
)

// replyReader parses replies in place in its buffer.
type replyReader struct {
	source     io.Reader
	allowEmpty bool
	onRead     func(time.Time)

	buf        []byte
	start, end int // buf[start:end] is unread
	// lastRead stands for the arrival time of everything in the buffer, which
	// keeps clock reads to one per system call.
	lastRead time.Time
}

// readBatch reads the reply to each command into its result. An error means
// that the stream cannot be followed any further.
func (r *replyReader) readBatch(b *batch, results []Result) error {
	if b.transaction {
		if err := r.readCommit(); err != nil {
			return err
		}
	}
	for i := range b.commands {
		c := &b.commands[i]
		result := &results[c.request]
		var err error
		switch {
		case b.protocol == Meta:
			err = r.readMeta(b, c, result)
		case b.protocol == Binary:
			err = r.readBinary(b, c, result)
		case c.op == Get:
			err = r.readValues(b, c, result)
		default:
			err = r.readStatus(c.op, result)
		}
		if err != nil {
			return err
		}
		result.Done = r.lastRead
	}
	return nil
}

func (r *replyReader) readStatus(op Op, result *Result) error {
	line, err := r.line()
	if err != nil {
		return err
	}
	var expected bool
	switch string(line) {
	case "STORED":
		expected = op != Delete
	case "NOT_STORED":
		expected = op == Add || op == Replace
	case "DELETED", "NOT_FOUND":
		expected = op == Delete
	}
	if expected {
		if line[0] != 'N' {
			result.Hits++
		}
		return nil
	}
	return refusal(op, line, result)
}

// refusal records a SERVER_ERROR, which ends its reply. After any other stray
// line there is no telling where the next reply starts.
func refusal(op Op, line []byte, result *Result) error {
	err := fmt.Errorf("%w %s with %.120q", errRefused, op, line)
	if bytes.Contains(line, []byte("object too large")) {
		err = fmt.Errorf("%s: %w", op, ErrTooLarge)
	} else if bytes.HasPrefix(line, []byte("SERVER_ERROR out of memory storing")) {
		err = fmt.Errorf("%w: %w", ErrNoMemory, err)
	}
	if !bytes.HasPrefix(line, []byte("SERVER_ERROR")) {
		return err
	}
	result.Err = err
	return nil
}

func (r *replyReader) readValues(b *batch, c *command, result *Result) error {
	if r.start == r.end {
		if err := r.fill(); err != nil {
			return err
		}
	}
	next := c.first
	for {
		for next < c.last && !b.keys[next].answered && r.takeHit(b.key(next)) {
			b.keys[next].answered = true
			next++
			result.Hits++
		}
		line, err := r.line()
		if err != nil {
			return err
		}
		if len(line) < len("VALUE ") || string(line[:len("VALUE ")]) != "VALUE " {
			if string(line) == "END" {
				return nil
			}
			return refusal(Get, line, result)
		}
		header := line[len("VALUE "):]
		i := b.claim(c, next, header)
		if i < 0 {
			return fmt.Errorf("get was answered with a key that it did not ask for: %.300q", line)
		}
		next = i + 1
		key := b.key(i)
		flags, size, ok := parseFlagsAndSize(header[len(key)+1:])
		if !ok {
			return fmt.Errorf("malformed reply %.300q", line)
		}
		if err := r.readItem(key, size, flags, result); err != nil {
			return err
		}
	}
}

// readItem is readValue and the CRLF after it.
func (r *replyReader) readItem(key []byte, size int, flags uint32, result *Result) error {
	var item Result
	err := r.readValue(key, size, flags, &item)
	if err == nil {
		err = r.await(2)
	}
	if err == nil && string(r.take(2)) != "\r\n" {
		err = fmt.Errorf("a value announced as %d bytes does not end there", size)
	}
	if err == nil {
		result.Hits, result.Err = result.Hits+item.Hits, cmp.Or(item.Err, result.Err)
	}
	return err
}

// readValue counts a hit, or a wrong value.
func (r *replyReader) readValue(key []byte, size int, flags uint32, result *Result) error {
	matches, err := r.value(key, size)
	if err == nil && matches && flags == 0 {
		result.Hits++
	} else if err == nil {
		result.Err = wrongValue(key, size, flags)
	}
	return err
}

// value consumes size bytes, and reports whether they belong to the key.
func (r *replyReader) value(key []byte, size int) (matches bool, err error) {
	if size > pieceSize {
		return r.pieces(key, size)
	}
	if err := r.await(size); err != nil {
		return false, err
	}
	return (size > 0 || r.allowEmpty) && workload.ValueMatches(key, r.take(size)), nil
}

func (r *replyReader) pieces(key []byte, size int) (bool, error) {
	if len(r.buf) < pieceSize {
		r.buf = append(r.buf, make([]byte, pieceSize-len(r.buf))...)
	}
	matches := true
	for piece := range workload.ValuePieces(key, size) {
		if err := r.await(len(piece)); err != nil {
			return false, err
		}
		matches = bytes.Equal(r.take(len(piece)), piece) && matches
	}
	return matches, nil
}

// takeHit is the short cut for the usual case: the buffer starts with a whole,
// correct item for the expected key. Otherwise it consumes nothing, and leaves
// the general parser to find out why.
func (r *replyReader) takeHit(key []byte) bool {
	const prefix, flags = "VALUE ", " 0 "
	text := r.buf[r.start:r.end]
	keyEnd := len(prefix) + len(key)
	if len(text) < keyEnd+len(flags) || string(text[:len(prefix)]) != prefix ||
		string(text[keyEnd:][:len(flags)]) != flags || string(text[len(prefix):keyEnd]) != string(key) {
		return false
	}
	size, text := cutNumber(text[keyEnd+len(flags):])
	if size <= 0 || int64(len(text)) < size+4 || string(text[:2]) != "\r\n" || string(text[2+size:][:2]) != "\r\n" ||
		!workload.ValueMatches(key, text[2:2+size]) {
		return false
	}
	r.start = r.end - len(text[4+size:])
	return true
}

// claim finds the unanswered key of c that starts header, or returns -1. The
// search begins at next, since servers answer in order, and wraps around,
// since proxies need not.
func (b *batch) claim(c *command, next int, header []byte) int {
	for range c.last - c.first {
		if next == c.last {
			next = c.first
		}
		key := b.key(next)
		if !b.keys[next].answered && len(header) > len(key) && header[len(key)] == ' ' && bytes.Equal(header[:len(key)], key) {
			b.keys[next].answered = true
			return next
		}
		next++
	}
	return -1
}

func parseFlagsAndSize(text []byte) (flags uint32, size int, ok bool) {
	f, text := cutNumber(text)
	if len(text) == 0 || text[0] != ' ' {
		return 0, 0, false
	}
	n, text := cutNumber(text[1:])
	return uint32(f), int(n), validItem(f, n) && len(text) == 0
}

func validItem(flags, size int64) bool {
	return flags >= 0 && flags < 1<<32 && size >= 0 && size <= workload.MaxValueSize
}

// cutNumber reads up to ten digits, and returns -1 if there are none.
func cutNumber(text []byte) (n int64, rest []byte) {
	i := 0
	for ; i < len(text) && i < 10 && text[i]-'0' <= 9; i++ {
		n = 10*n + int64(text[i]-'0')
	}
	if i == 0 {
		return -1, text
	}
	return n, text[i:]
}

// line returns the next line without its CRLF, valid until the next read.
func (r *replyReader) line() ([]byte, error) {
	for {
		unread := r.buf[r.start:r.end]
		if n := bytes.IndexByte(unread, '\n'); n >= 0 {
			if n == 0 || unread[n-1] != '\r' {
				return nil, fmt.Errorf("reply line %.120q does not end in CRLF", unread[:n])
			}
			r.start += n + 1
			return unread[:n-1], nil
		}
		if len(unread) > maxLine {
			return nil, fmt.Errorf("reply line %.120q does not end within %d bytes", unread, maxLine)
		}
		if err := r.fill(); err != nil {
			return nil, err
		}
	}
}

// await reads until n bytes are unread.
func (r *replyReader) await(n int) error {
	for r.end-r.start < n {
		if err := r.fill(); err != nil {
			return err
		}
	}
	return nil
}

// take consumes n unread bytes, which are valid until the next read.
func (r *replyReader) take(n int) []byte {
	r.start += n
	return r.buf[r.start-n : r.start]
}

// fill reads more. The buffer grows with the bytes that arrive.
func (r *replyReader) fill() error {
	if r.start > 0 {
		r.start, r.end = 0, copy(r.buf, r.buf[r.start:r.end])
	}
	if r.end == len(r.buf) {
		r.buf = append(r.buf, make([]byte, max(minBuffer, len(r.buf)))...)
	}
	n, err := r.source.Read(r.buf[r.end:])
	r.end += n
	if n > 0 {
		r.lastRead = time.Now()
		r.onRead(r.lastRead)
		return nil
	}
	if errors.Is(err, io.EOF) {
		return errors.New("the server closed the connection")
	}
	return err
}
