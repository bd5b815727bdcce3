package workload

import (
	"strings"

	"github.com/spf13/pflag"
)

// Flags holds the workload flags of a command.
type Flags struct {
	set    *pflag.FlagSet
	preset string
	given  Spec
}

// AddFlags registers the workload flags. Call [Flags.Spec] after parsing.
func AddFlags(set *pflag.FlagSet) *Flags {
	f := &Flags{set: set, given: Default()}
	s := &f.given
	set.StringVar(&f.preset, "preset", "", "start from a named workload: "+strings.Join(PresetNames(), ", "))
	set.IntVar(&s.Keys, "keys", s.Keys, "number of distinct keys")
	set.Var(&s.KeySize, "key-size", "key bytes: N, MIN-MAX, the log-uniform MIN~MAX, or a weighted list such as 16:9,40-60:1")
	set.StringVar(&s.KeyPrefix, "key-prefix", "", "what every key starts with; it counts towards --key-size")
	set.BoolVar(&s.Sequential, "sequential", false, "take the keys in order, each connection from its own start")
	set.Var(&s.ValueSize, "value-size", "value bytes, written as for --key-size; k and m are 1024 and 1024²")
	set.BoolVar(&s.Resize, "resize", false, "draw a new value size for each set")
	set.Var(lifetimes{&s.TTL}, "ttl", "lifetime of a set, such as 60s or 5m, in ranges and lists as for --key-size; 0 never expires")
	set.Float64Var(&s.GetRatio, "get-ratio", s.GetRatio, "share of requests that are gets; the rest are sets")
	set.IntVar(&s.Multiget, "multiget", s.Multiget, "keys in each get")
	set.Float64Var(&s.Zipf, "zipf", s.Zipf, "Zipf exponent of key popularity; 0 is uniform")
	set.Uint64Var(&s.Seed, "seed", s.Seed, "seed of the request sequence")
	return f
}

// Spec returns the validated workload: the preset, if any, overridden by the
// flags that were given, wherever they stand on the command line.
func (f *Flags) Spec() (Spec, error) {
	s := Default()
	if f.preset != "" {
		var err error
		if s, err = Preset(f.preset); err != nil {
			return Spec{}, err
		}
	}
	if s.KeyPrefix, s.Sequential = f.given.KeyPrefix, f.given.Sequential; s.Sequential {
		s.Zipf = 0
	}
	s.KeySize = Fixed(max(s.KeySize.Min(), len(s.KeyPrefix)+MinKeySize))
	override(f.set, "keys", &s.Keys, f.given.Keys)
	override(f.set, "key-size", &s.KeySize, f.given.KeySize)
	override(f.set, "value-size", &s.ValueSize, f.given.ValueSize)
	override(f.set, "resize", &s.Resize, f.given.Resize)
	override(f.set, "ttl", &s.TTL, f.given.TTL)
	override(f.set, "get-ratio", &s.GetRatio, f.given.GetRatio)
	override(f.set, "multiget", &s.Multiget, f.given.Multiget)
	override(f.set, "zipf", &s.Zipf, f.given.Zipf)
	override(f.set, "seed", &s.Seed, f.given.Seed)
	return s, s.Validate()
}

func override[T bool | int | uint64 | float64 | Distribution](set *pflag.FlagSet, name string, field *T, given T) {
	if set.Changed(name) {
		*field = given
	}
}
