package workload

import (
	"bytes"
	"encoding/binary"
	"iter"
	"math/bits"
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

// stampOf runs once per key read, so it takes one multiplication per word: on
// short keys a general-purpose hash was a quarter of the client's work.
func stampOf(key []byte, size int) uint64 {
	h := fold(uint64(size)<<8 + uint64(len(key)))
	if len(key) < 8 {
		var word [8]byte
		copy(word[:], key)
		return mix(h ^ binary.LittleEndian.Uint64(word[:]))
	}
	for rest := key; len(rest) > 8; rest = rest[8:] {
		h = fold(h ^ binary.LittleEndian.Uint64(rest))
	}
	return mix(h ^ binary.LittleEndian.Uint64(key[len(key)-8:]))
}

func fold(x uint64) uint64 {
	hi, lo := bits.Mul64(x, golden)
	return hi ^ lo
}

// AppendValue appends the one value of the given size that belongs to a key.
func AppendValue(dst, key []byte, size int) []byte {
	stamp := stampOf(key, size)
	end := len(dst) + size
	dst = binary.LittleEndian.AppendUint64(dst, stamp)
	for ; len(dst) < end; stamp = fold(stamp + golden) {
		dst = append(dst, noise[stamp%runSize:][:min(runSize, end-len(dst))]...)
	}
	return dst[:end]
}

// ValuePieces yields what [AppendValue] appends, a few KB at a time, so that a
// large value need never be whole in memory. The pieces must not be changed.
func ValuePieces(key []byte, size int) iter.Seq[[]byte] {
	stamp := stampOf(key, size)
	return func(yield func([]byte) bool) {
		piece := binary.LittleEndian.AppendUint64(nil, stamp)
		for left, at := size, stamp; left > 0 && yield(piece[:min(left, len(piece))]); at = fold(at + golden) {
			left -= len(piece)
			piece = noise[at%runSize:][:runSize]
		}
	}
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
	for rest := value[stampSize:]; len(rest) > 0; stamp = fold(stamp + golden) {
		n := min(runSize, len(rest))
		if !bytes.Equal(rest[:n], noise[stamp%runSize:][:n]) {
			return false
		}
		rest = rest[n:]
	}
	return true
}
