package workload

import (
	"fmt"
	"math"
	"strings"
)

const (
	// MinKeySize is the room that a key's number takes.
	MinKeySize = 8
	// MaxKeySize is the protocol's limit.
	MaxKeySize = 250
	// MaxValueSize is the largest item size that memcached can be given.
	MaxValueSize = 1 << 30
	// MaxTTL is the longest lifetime, in seconds, that the protocol does not
	// read as a Unix time.
	MaxTTL = 30 * 24 * 60 * 60

	maxKeys     = math.MaxUint32
	maxMultiget = 10_000
)

// Spec is the data and the traffic of a workload. How hard it is driven
// (connections, depth, rate) is the driver's business.
type Spec struct {
	Keys      int          `json:"keys"`
	KeySize   Distribution `json:"key_size"`
	KeyPrefix string       `json:"key_prefix"`
	ValueSize Distribution `json:"value_size"`
	// Resize draws a size for each set. Otherwise a key keeps one size.
	Resize bool `json:"resize"`
	// TTL is in seconds; zero never expires.
	TTL Distribution `json:"ttl"`
	// GetRatio is the share of requests that are gets; the rest are sets.
	GetRatio float64 `json:"get_ratio"`
	// Multiget is the number of keys in each get.
	Multiget int `json:"multiget"`
	// Zipf is the exponent of key popularity; zero is uniform.
	Zipf float64 `json:"zipf"`
	// Sequential takes the keys in order.
	Sequential bool   `json:"sequential"`
	Seed       uint64 `json:"seed"`
}

// Default returns the workload that applies when no preset is named.
func Default() Spec { return shaped(16, 32, 0.9, 0) }

func shaped(keySize, valueSize int, getRatio, zipf float64) Spec {
	return Spec{
		Keys: 1_000_000, KeySize: Fixed(keySize), ValueSize: Fixed(valueSize),
		GetRatio: getRatio, Multiget: 1, Zipf: zipf, Seed: 1,
	}
}

// The clusters follow the statistics published with "A large scale analysis
// of hundreds of in-memory cache clusters at Twitter" (OSDI 2020).
var presets = []struct {
	name string
	spec Spec
}{
	{"paper", shaped(16, 32, 0.999, 0.5)},
	{"cluster52", shaped(20, 273, 0.93, 1.21)},
	{"cluster12", shaped(44, 1030, 0.20, 0.30)},
	{"cluster29", shaped(36, 799, 0.86, 1.23)},
}

// PresetNames lists the names that [Preset] accepts.
func PresetNames() []string {
	names := make([]string, len(presets))
	for i, p := range presets {
		names[i] = p.name
	}
	return names
}

// Preset returns a named workload.
func Preset(name string) (Spec, error) {
	for _, p := range presets {
		if p.name == name {
			return p.spec, nil
		}
	}
	return Spec{}, fmt.Errorf("unknown preset %q: choose from %s", name, strings.Join(PresetNames(), ", "))
}

// Validate reports the first field that is out of range, by its flag's name.
func (s Spec) Validate() error {
	switch {
	case s.Keys < 1 || int64(s.Keys) > maxKeys:
		return fmt.Errorf("--keys %d: give 1 to %d", s.Keys, int64(maxKeys))
	case len(s.KeyPrefix) > MaxKeySize-MinKeySize || strings.ContainsFunc(s.KeyPrefix, func(c rune) bool { return c <= ' ' || c == 0x7f }):
		return fmt.Errorf("--key-prefix %q: give up to %d bytes, without spaces", s.KeyPrefix, MaxKeySize-MinKeySize)
	case s.KeyPrefix != "" && s.KeySize.Min() < len(s.KeyPrefix)+MinKeySize:
		return fmt.Errorf("--key-size %s: keys with this prefix take at least %d bytes", s.KeySize, len(s.KeyPrefix)+MinKeySize)
	case s.Sequential && s.Zipf != 0:
		return fmt.Errorf("--zipf %v: --sequential keys have no skew", s.Zipf)
	case s.KeySize.Min() < MinKeySize || s.KeySize.Max() > MaxKeySize:
		return fmt.Errorf("--key-size %s: keys take %d to %d bytes", s.KeySize, MinKeySize, MaxKeySize)
	case s.TTL.Max() > MaxTTL:
		return fmt.Errorf("--ttl %s: give at most %d seconds (30 days); servers read more as a date", s.TTL, MaxTTL)
	case !(s.GetRatio >= 0 && s.GetRatio <= 1):
		return fmt.Errorf("--get-ratio %v: give a share from 0 to 1, such as 0.9", s.GetRatio)
	case s.Multiget < 1 || s.Multiget > maxMultiget:
		return fmt.Errorf("--multiget %d: give 1 to %d keys", s.Multiget, maxMultiget)
	case !(s.Zipf >= 0) || math.IsInf(s.Zipf, 0):
		return fmt.Errorf("--zipf %v: give 0 for uniform or a positive exponent, such as 0.99", s.Zipf)
	}
	return nil
}

// String describes the workload in one line.
func (s Spec) String() string {
	text := fmt.Sprintf("%d keys of %s B, values of %s B, %.4g%% gets", s.Keys, s.KeySize, s.ValueSize, 100*s.GetRatio)
	if s.Multiget > 1 {
		text += fmt.Sprintf(" of %d keys", s.Multiget)
	}
	if s.Resize {
		text += ", resized by each set"
	}
	if s.TTL.Max() > 0 {
		text += fmt.Sprintf(", TTL %s s", s.TTL)
	}
	if s.Sequential {
		return text + ", in order"
	}
	if s.Zipf == 0 {
		return text + ", uniform"
	}
	return text + fmt.Sprintf(", Zipf %g", s.Zipf)
}
