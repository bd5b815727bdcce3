package wire

import (
	"encoding/binary"
	"fmt"
	"io"
	"time"

	"github.com/hetmcached/hetmcached/loadgen/internal/workload"
)

const (
	headerSize                  = 24
	requestMagic, responseMagic = 0x80, 0x81
	saslOpcode                  = 0x21

	statusOK, statusNotFound, statusExists, statusTooLarge, statusNotStored = 0, 1, 2, 3, 5
	statusNoLogin, statusNoMemory                                           = 0x20, 0x82
)

var (
	be      = binary.BigEndian
	opcodes = [...]byte{Get: 0, Set: 1, Add: 2, Replace: 3, Delete: 4}
)

func appendHeader(buf []byte, opcode byte, extras, key, value int) []byte {
	buf = be.AppendUint16(append(buf, requestMagic, opcode), uint16(key))
	buf = be.AppendUint32(append(buf, byte(extras), 0, 0, 0), uint32(extras+key+value))
	return append(buf, make([]byte, 12)...) // no opaque and no CAS
}

func (b *batch) writeBinary(w io.Writer, buf []byte, c *command) ([]byte, error) {
	if c.op == Get || c.op == Delete {
		for i := c.first; i < c.last; i++ {
			buf = append(appendHeader(buf, opcodes[c.op], 0, len(b.key(i)), 0), b.key(i)...)
		}
		return buf, nil
	}
	key := b.key(c.first)
	buf = be.AppendUint64(appendHeader(buf, opcodes[c.op], 8, len(key), c.size), uint64(c.ttl)) // after flags of 0
	return writeValue(w, append(buf, key...), key, c.size)
}

// response consumes a response, all but the value of a hit.
func (r *replyReader) response(opcode byte) (status uint16, flags uint32, size int, message []byte, err error) {
	if err = r.await(1); err != nil {
		return
	}
	if r.buf[r.start] != responseMagic {
		err = fmt.Errorf("a binary request was answered with %.80q", r.buf[r.start:r.end])
		return
	}
	if err = r.await(headerSize); err != nil {
		return
	}
	header := r.take(headerSize)
	status, body := be.Uint16(header[6:]), int(be.Uint32(header[8:]))
	if isHit := status == statusOK && opcode == opcodes[Get]; header[1] != opcode || !isHit && body > maxLine ||
		isHit && (header[4] != 4 || be.Uint16(header[2:]) != 0 || body < 4 || body-4 > workload.MaxValueSize) {
		err = fmt.Errorf("malformed response %x to opcode %d", header, opcode)
	} else if !isHit {
		if err = r.await(body); err == nil {
			message = r.take(body)
		}
	} else if err = r.await(4); err == nil {
		flags, size = be.Uint32(r.take(4)), body-4
	}
	return
}

func (r *replyReader) readBinary(b *batch, c *command, result *Result) error {
	for i := c.first; i < c.last; i++ {
		status, flags, size, message, err := r.response(opcodes[c.op])
		switch {
		case err != nil:
		case status == statusOK && c.op == Get:
			err = r.readValue(b.key(i), size, flags, result)
		case status == statusOK:
			result.Hits++
		case (status == statusNotFound || status == statusExists || status == statusNotStored) && c.op != Set:
		case status == statusTooLarge:
			result.Err = fmt.Errorf("%s: %w", c.op, ErrTooLarge)
		case status == statusNoMemory:
			result.Err = fmt.Errorf("%s was answered with %.120q", c.op, message)
		case status == statusNoLogin:
			err = fmt.Errorf("%w that %s is not authenticated", errRefused, c.op)
		default:
			err = fmt.Errorf("%w %s with status %#x, %.120q", errRefused, c.op, status, message)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func saslLogin(conn io.ReadWriter, user, password string) error {
	const mechanism = "PLAIN"
	token := "\x00" + user + "\x00" + password
	if _, err := conn.Write(append(appendHeader(nil, saslOpcode, 0, len(mechanism), len(token)), mechanism+token...)); err != nil {
		return err
	}
	r := replyReader{source: conn, onRead: func(time.Time) {}}
	status, _, _, message, err := r.response(saslOpcode)
	if err == nil && status != statusOK {
		err = fmt.Errorf("%w %.80q: check the user and the password, and that the server has -S", errRefused, message)
	}
	return err
}
