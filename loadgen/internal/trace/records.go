package trace

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"strconv"

	"github.com/hetmcached/hetmcached/loadgen/internal/wire"
	"github.com/hetmcached/hetmcached/loadgen/internal/workload"
)

// An oracleGeneral record is, in little-endian order:
//
//	time u32 | object u64 | size u32 | next access i64
const recordSize = 24

// isRecord goes by the next access: a count of requests, or a mark for never.
// No eight bytes of text, in any encoding, are either.
func isRecord(b []byte) bool {
	next := int64(binary.LittleEndian.Uint64(b[16:]))
	return next >= -2 && next < 1<<40 || next == math.MaxInt64
}

func areRecords(start []byte) bool {
	for at := 0; at+recordSize <= len(start); at += recordSize {
		if !isRecord(start[at:]) {
			return false
		}
	}
	return len(start) >= recordSize
}

type recordReader struct {
	in     io.Reader
	count  int
	record [recordSize]byte
	key    []byte
}

func (r *recordReader) next() (Request, error) {
	r.count++
	_, err := io.ReadFull(r.in, r.record[:])
	size := binary.LittleEndian.Uint32(r.record[12:])
	switch {
	case errors.Is(err, io.EOF):
		return Request{}, io.EOF
	case err != nil:
		return Request{}, fmt.Errorf("record %d: %w", r.count, err)
	case !isRecord(r.record[:]):
		return Request{}, fmt.Errorf("record %d is not an oracleGeneral record of %d bytes", r.count, recordSize)
	}
	r.key = strconv.AppendUint(r.key[:0], binary.LittleEndian.Uint64(r.record[4:]), 10)
	// An object too large for any server is still a request, which misses.
	return Request{Op: wire.Get, Key: r.key, ValueSize: int(min(size, workload.MaxValueSize)), Sized: true}, nil
}
