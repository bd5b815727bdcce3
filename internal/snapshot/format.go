package snapshot

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"iter"
	"time"
)

// Header is what a snapshot says about the cache as a whole.
type Header struct {
	SavedAt time.Time
	FlushAt time.Time // a pending delayed flush, or zero
	LastCAS uint64
}

// Item is one cache entry.
type Item struct {
	Key, Value []byte
	CAS        uint64
	Expires    time.Time // zero: never
	Idle       time.Duration
	Flags      uint32
	Stale      bool
	Won        bool
	Fetched    bool
}

// The reasons why a file yields no items.
var (
	ErrEmpty   = errors.New("nothing has been saved in it yet")
	ErrUnclean = errors.New("the previous run did not stop cleanly, so it saved nothing")
	ErrDamaged = errors.New("the snapshot is damaged")
	ErrForeign = errors.New("not a hetmcached snapshot")
	ErrNewer   = errors.New("written by a newer hetmcached")
)

const (
	magic   = "HETMSNAP"
	version = 1

	stateInUse = 0
	stateSaved = 1

	headerSize  = 44
	recordSize  = 30
	trailerSize = 13
	maxKeyLen   = 250
	maxValueLen = 1 << 30
	bufferSize  = 64 << 10

	markStale   = 1
	markWon     = 2
	markFetched = 4
)

var (
	le         = binary.LittleEndian
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

func toMillis(t time.Time) uint64 {
	if t.IsZero() {
		return 0
	}
	return uint64(max(t.UnixMilli(), 1))
}

func fromMillis(ms uint64) time.Time {
	if ms == 0 {
		return time.Time{}
	}
	return time.UnixMilli(int64(ms))
}

func encodeHeader(h Header, state uint32) []byte {
	b := le.AppendUint32([]byte(magic), version)
	b = le.AppendUint32(b, state)
	b = le.AppendUint64(b, toMillis(h.SavedAt))
	b = le.AppendUint64(b, toMillis(h.FlushAt))
	b = le.AppendUint64(b, h.LastCAS)
	return le.AppendUint32(b, crc32.Checksum(b, castagnoli))
}

// readHeader also returns the header beside ErrUnclean, for its LastCAS.
func readHeader(r io.Reader) (Header, error) {
	b := make([]byte, headerSize)
	n, err := io.ReadFull(r, b)
	switch {
	case errors.Is(err, io.EOF):
		return Header{}, ErrEmpty
	case err != nil && !errors.Is(err, io.ErrUnexpectedEOF):
		return Header{}, err
	case !bytes.HasPrefix([]byte(magic), b[:min(n, len(magic))]):
		return Header{}, ErrForeign
	case n >= 12 && le.Uint32(b[8:]) > version:
		return Header{}, fmt.Errorf("%w (format version %d; this one reads up to %d)", ErrNewer, le.Uint32(b[8:]), version)
	case n < headerSize:
		return Header{}, fmt.Errorf("%w: truncated inside its header", ErrDamaged)
	case le.Uint32(b[40:]) != crc32.Checksum(b[:40], castagnoli):
		return Header{}, fmt.Errorf("%w: the header's checksum is wrong", ErrDamaged)
	}
	h := Header{SavedAt: fromMillis(le.Uint64(b[16:])), FlushAt: fromMillis(le.Uint64(b[24:])), LastCAS: le.Uint64(b[32:])}
	if le.Uint32(b[12:]) != stateSaved {
		return h, ErrUnclean
	}
	return h, nil
}

func encodeRecord(b []byte, it Item) []byte {
	var marks byte
	if it.Stale {
		marks |= markStale
	}
	if it.Won {
		marks |= markWon
	}
	if it.Fetched {
		marks |= markFetched
	}
	b = append(b, byte(len(it.Key)), marks)
	b = le.AppendUint32(b, uint32(len(it.Value)))
	b = le.AppendUint32(b, it.Flags)
	b = le.AppendUint32(b, uint32(max(it.Idle/time.Second, 0)))
	b = le.AppendUint64(b, it.CAS)
	b = le.AppendUint64(b, toMillis(it.Expires))
	return append(b, it.Key...)
}

// encode writes a whole snapshot and returns how many items it holds.
func encode(dst io.Writer, h Header, items iter.Seq[Item]) (uint64, error) {
	if _, err := dst.Write(encodeHeader(h, stateSaved)); err != nil {
		return 0, err
	}
	sum := crc32.New(castagnoli)
	w := bufio.NewWriterSize(io.MultiWriter(dst, sum), bufferSize)
	var count uint64
	var record []byte
	for it := range items {
		if len(it.Key) == 0 || len(it.Key) > maxKeyLen || len(it.Value) > maxValueLen {
			return 0, fmt.Errorf("the format cannot hold a %d-byte key with a %d-byte value", len(it.Key), len(it.Value))
		}
		record = encodeRecord(record[:0], it)
		// A bufio.Writer keeps its first error, so the last write reports it.
		_, _ = w.Write(record)
		if _, err := w.Write(it.Value); err != nil {
			return 0, err
		}
		count++
	}
	_, _ = w.Write(le.AppendUint64([]byte{0}, count))
	if err := w.Flush(); err != nil {
		return 0, err
	}
	_, err := dst.Write(le.AppendUint32(nil, sum.Sum32()))
	return count, err
}
