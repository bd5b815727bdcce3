package snapshot

import (
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"slices"
	"time"
)

// decoder reads what follows the header. It sums a buffer at a time, which is
// many times faster than a field at a time.
type decoder struct {
	r     io.Reader
	buf   []byte // buf[:next] is consumed, and not yet in sum
	next  int
	sum   uint32
	count uint64
}

// need makes buf[next:] hold n bytes, at most bufferSize. Earlier slices of buf may be overwritten.
func (d *decoder) need(n int) error {
	if len(d.buf)-d.next >= n {
		return nil
	}
	return d.refill(n)
}

func (d *decoder) refill(n int) error {
	d.sum = crc32.Update(d.sum, castagnoli, d.buf[:d.next])
	kept := copy(d.buf, d.buf[d.next:])
	got, err := io.ReadAtLeast(d.r, d.buf[kept:cap(d.buf)], n-kept)
	d.buf, d.next = d.buf[:kept+got], 0
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return fmt.Errorf("%w: truncated after %d items", ErrDamaged, d.count)
	}
	return err
}

func (d *decoder) take(n int) []byte {
	d.next += n
	return d.buf[d.next-n : d.next : d.next]
}

// decode passes each item with a value of at most maxValue bytes to yield,
// reusing its buffers, and returns how many items there were in all. Only a nil
// error vouches for the items, so callers make a first pass with a maxValue of -1.
func decode(body io.Reader, maxValue int, yield func(*Item)) (uint64, error) {
	d := decoder{r: body, buf: make([]byte, 0, bufferSize)}
	var large []byte
	var it Item
	for ; ; d.count++ {
		// The trailer is longer than the fields that give a record's length.
		if err := d.need(trailerSize); err != nil {
			return 0, err
		}
		keyLen, size := int(d.buf[d.next]), le.Uint32(d.buf[d.next+2:])
		if keyLen == 0 {
			return d.count, d.trailer()
		}
		if keyLen > maxKeyLen || size > maxValueLen {
			return 0, fmt.Errorf("%w: item %d claims a %d-byte key and a %d-byte value", ErrDamaged, d.count+1, keyLen, size)
		}
		length, wanted := recordSize+keyLen+int(size), int(size) <= maxValue
		var record []byte
		var err error
		if length > bufferSize {
			large, err = d.gather(large[:0], length, wanted)
			record = large
		} else if err = d.need(length); err == nil {
			record = d.take(length)
		}
		if err != nil {
			return 0, err
		}
		if wanted {
			it.decode(record)
			yield(&it)
		}
	}
}

// gather consumes more bytes than the buffer holds, appending them to dst if they are wanted.
func (d *decoder) gather(dst []byte, length int, wanted bool) ([]byte, error) {
	if wanted {
		dst = slices.Grow(dst, length)
	}
	for length > 0 {
		if err := d.need(1); err != nil {
			return nil, err
		}
		part := d.take(min(length, len(d.buf)-d.next))
		if length -= len(part); wanted {
			dst = append(dst, part...)
		}
	}
	return dst, nil
}

// decode goes field by field: a literal is built on the stack, and stalls when copied.
func (it *Item) decode(b []byte) {
	keyEnd, marks := recordSize+int(b[0]), b[1]
	it.Key, it.Value = b[recordSize:keyEnd:keyEnd], b[keyEnd:]
	it.Flags, it.Idle = le.Uint32(b[6:]), time.Duration(le.Uint32(b[10:]))*time.Second
	it.CAS, it.Expires = le.Uint64(b[14:]), fromMillis(le.Uint64(b[22:]))
	it.Stale, it.Won, it.Fetched = marks&markStale != 0, marks&markWon != 0, marks&markFetched != 0
}

func (d *decoder) trailer() error {
	count := le.Uint64(d.take(1 + 8)[1:])
	sum := crc32.Update(d.sum, castagnoli, d.buf[:d.next])
	if le.Uint32(d.take(4)) != sum || count != d.count {
		return fmt.Errorf("%w: the items' checksum is wrong", ErrDamaged)
	}
	if d.need(1) == nil {
		return fmt.Errorf("%w: bytes follow its end", ErrDamaged)
	}
	return nil
}
