package workload

import (
	"bytes"
	"encoding/binary"

	"github.com/cespare/xxhash/v2"
)

// A value is a stamp that hashes its key and size, then runs of fixed noise
// whose offsets follow from the stamp. Writing is a copy and checking a
// comparison, yet a value that is cut short, spliced, shifted or another
// key's does not pass.
const (
	stampSize = 8
	runSize   = 4096
)

var noise = func() (b [2 * runSize]byte) {
	var r random
	for i := range b {
		b[i] = byte(r.next())
	}
	return b
}()

func stampOf(key []byte, size int) uint64 {
	return xxhash.Sum64(key) ^ mix(uint64(size))
}

// AppendValue appends the one value of the given size that belongs to a key.
func AppendValue(dst, key []byte, size int) []byte {
	stamp := stampOf(key, size)
	end := len(dst) + size
	dst = binary.LittleEndian.AppendUint64(dst, stamp)
	for ; len(dst) < end; stamp = mix(stamp + golden) {
		dst = append(dst, noise[stamp%runSize:][:min(runSize, end-len(dst))]...)
	}
	return dst[:end]
}

// ValueMatches reports whether [AppendValue] could have made value for key.
// An empty value carries no evidence and always matches.
func ValueMatches(key, value []byte) bool {
	stamp := stampOf(key, len(value))
	if len(value) < stampSize {
		var want [stampSize]byte
		binary.LittleEndian.PutUint64(want[:], stamp)
		return bytes.HasPrefix(want[:], value)
	}
	if binary.LittleEndian.Uint64(value) != stamp {
		return false
	}
	for rest := value[stampSize:]; len(rest) > 0; stamp = mix(stamp + golden) {
		n := min(runSize, len(rest))
		if !bytes.Equal(rest[:n], noise[stamp%runSize:][:n]) {
			return false
		}
		rest = rest[n:]
	}
	return true
}
