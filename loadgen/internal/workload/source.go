package workload

import (
	"encoding/binary"
	"math/bits"
	"strings"
)

// Source is a workload prepared for sampling. It is safe for concurrent use.
type Source struct {
	spec Spec
	zipf *zipf // nil when popularity is uniform
	// stride is coprime to the key count, so rank × stride permutes the keys
	// and the popular ones are not those written first.
	stride uint64
	// fixedKeySize is zero when key sizes vary.
	fixedKeySize int
	padding      string // the prefix, and more
}

// NewSource validates a workload and prepares it.
func NewSource(spec Spec) (*Source, error) {
	if err := spec.Validate(); err != nil {
		return nil, err
	}
	s := &Source{spec: spec, padding: spec.KeyPrefix + strings.Repeat("k", MaxKeySize)}
	if spec.KeySize.Min() == spec.KeySize.Max() {
		s.fixedKeySize = spec.KeySize.Min()
	}
	if n := uint64(spec.Keys); spec.Zipf > 0 {
		s.zipf = newZipf(n, spec.Zipf)
		s.stride, _ = bits.Mul64(n, golden)
		for gcd(s.stride, n) != 1 {
			s.stride++
		}
	}
	return s, nil
}

func gcd(a, b uint64) uint64 {
	for b != 0 {
		a, b = b, a%b
	}
	return a
}

// Spec returns the workload.
func (s *Source) Spec() Spec { return s.spec }

// AppendKey appends the text of a key: its prefix and padding, then its number in hex.
func (s *Source) AppendKey(dst []byte, key uint32) []byte {
	size := s.fixedKeySize
	if size == 0 {
		size = s.spec.KeySize.Pick(mix(uint64(key) + golden))
	}
	dst = append(dst, s.padding[:size-MinKeySize]...)
	return binary.BigEndian.AppendUint64(dst, hexDigits(key))
}

// hexDigits spreads the nibbles over eight bytes and converts them together.
func hexDigits(n uint32) uint64 {
	const ones = 0x0101010101010101
	x := uint64(n)
	x = (x | x<<16) & 0x0000ffff0000ffff
	x = (x | x<<8) & 0x00ff00ff00ff00ff
	x = (x | x<<4) & (0x0f * ones)
	letters := (x + 6*ones) >> 4 & ones
	return x + '0'*ones + letters*('a'-'0'-10)
}

// ValueSize returns the size of a key's value.
func (s *Source) ValueSize(key uint32) int {
	return s.spec.ValueSize.Pick(mix(^uint64(key)))
}

// Stream is one connection's request sequence, fixed by the seed and its index.
type Stream struct {
	source *Source
	random random
	// Next is the number of the next key, if they are taken in order.
	Next uint32
	// The streams of two threads must not share a cache line.
	_ [108]byte
}

// Stream returns the sequence with the given index.
func (s *Source) Stream(index int) *Stream {
	return &Stream{source: s, random: random(mix(mix(s.spec.Seed+golden) + uint64(index)))}
}

// NextIsGet draws whether the next request is a get or a set.
func (s *Stream) NextIsGet() bool {
	return float64(s.random.next()>>11) < s.source.spec.GetRatio*(1<<53)
}

// NextKey draws a key's number.
func (s *Stream) NextKey() uint32 {
	n := uint64(s.source.spec.Keys)
	if s.source.spec.Sequential {
		key := s.Next
		s.Next = uint32((uint64(key) + 1) % n)
		return key
	}
	if s.source.zipf == nil {
		key, _ := bits.Mul64(s.random.next(), n)
		return uint32(key)
	}
	return uint32((s.source.zipf.sample(&s.random) + 1) * s.source.stride % n)
}

// NextValueSize gives the size of the next value set under a key.
func (s *Stream) NextValueSize(key uint32) int {
	if s.source.spec.Resize {
		return s.source.spec.ValueSize.Pick(s.random.next())
	}
	return s.source.ValueSize(key)
}

// NextTTL draws a lifetime in seconds.
func (s *Stream) NextTTL() int { return s.source.spec.TTL.Pick(s.random.next()) }

// random is SplitMix64, whose finaliser also serves to derive sizes and
// values from keys.
type random uint64

const golden = 0x9e3779b97f4a7c15

func (r *random) next() uint64 {
	*r += golden
	return mix(uint64(*r))
}

func mix(x uint64) uint64 {
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}
