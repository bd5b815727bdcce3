package workload

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/pflag"
)

func mustSource(t *testing.T, spec Spec) *Source {
	t.Helper()
	s, err := NewSource(spec)
	if err != nil {
		t.Fatal(err)
	}
	return s
}

// chiSquarePerRank is near 1 when the samples follow Zipf's law at alpha.
func chiSquarePerRank(z *zipf, n int, alpha float64) float64 {
	const samples = 1_000_000
	counts := make([]float64, n)
	r := random(7)
	for range samples {
		counts[z.sample(&r)]++
	}
	var norm, chi, cells float64
	for i := range n {
		norm += math.Pow(float64(i+1), -alpha)
	}
	for i, got := range counts {
		if want := samples * math.Pow(float64(i+1), -alpha) / norm; want >= 5 {
			chi += (got - want) * (got - want) / want
			cells++
		}
	}
	return chi / cells
}

func TestZipfFollowsTheLaw(t *testing.T) {
	const n = 3000
	for _, alpha := range []float64{0.3, 0.5, 1, 1.21, 2} {
		if chi := chiSquarePerRank(newZipf(n, alpha), n, alpha); chi > 1.25 {
			t.Errorf("alpha %v: chi-square per rank is %.2f", alpha, chi)
		}
	}
	if chi := chiSquarePerRank(newZipf(n, 0.55), n, 0.5); chi < 1.25 {
		t.Errorf("the test cannot tell alpha 0.55 from 0.5: %.2f", chi)
	}
}

func TestEveryKeyIsDrawn(t *testing.T) {
	for _, n := range []int{1, 2, 10, 360} {
		for _, alpha := range []float64{0, 0.5} {
			spec := Default()
			spec.Keys, spec.Zipf = n, alpha
			stream := mustSource(t, spec).Stream(0)
			seen := make([]bool, n)
			for range 100 * n {
				seen[stream.NextKey()] = true
			}
			if i := slices.Index(seen, false); i >= 0 {
				t.Errorf("%d keys at alpha %v: key %d never came up", n, alpha, i)
			}
		}
	}
}

func TestStreamsAreRepeatableAndDistinct(t *testing.T) {
	draw := func(seed uint64, index int) (keys [8]uint32) {
		spec := Default()
		spec.Seed = seed
		stream := mustSource(t, spec).Stream(index)
		for i := range keys {
			keys[i] = stream.NextKey()
		}
		return keys
	}
	first := draw(1, 0)
	if first != draw(1, 0) || first == draw(1, 1) || first == draw(2, 0) || draw(1, 1) == draw(2, 0) {
		t.Error("a stream must depend on its seed and index, and on nothing else")
	}
}

func TestKeyText(t *testing.T) {
	s := mustSource(t, Default())
	for _, key := range []uint32{0, 9, 10, 0x01234567, 0x89abcdef, math.MaxUint32} {
		if got, want := string(s.AppendKey(nil, key)), fmt.Sprintf("kkkkkkkk%08x", key); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

func TestDamagedValuesDoNotMatch(t *testing.T) {
	key := []byte("some-key")
	for _, size := range []int{3, 8, 9, 32, runSize + stampSize, 3*runSize + 1} {
		value := AppendValue([]byte("x"), key, size)[1:]
		if len(value) != size || !ValueMatches(key, value) {
			t.Fatalf("size %d: a true value was rejected", size)
		}
		if ValueMatches([]byte("some-kez"), value) || ValueMatches(key, value[:size-1]) {
			t.Errorf("size %d: another key's or a shortened value passed", size)
		}
		for i := range value {
			value[i]++
			if ValueMatches(key, value) {
				t.Fatalf("size %d: damage at byte %d passed", size, i)
			}
			value[i]--
		}
	}
}

func TestDistributionWeights(t *testing.T) {
	d, err := ParseDistribution("10-19:3, 1K:1")
	if err != nil {
		t.Fatal(err)
	}
	want := 0.75*14.5 + 0.25*1024
	var sum float64
	var r random
	for range 100_000 {
		sum += float64(d.Pick(r.next()))
	}
	if d.Min() != 10 || d.Max() != 1024 || d.Mean() != want || math.Abs(sum/100_000-want) > 5 {
		t.Errorf("min %d, max %d, mean %v, sampled mean %v; want mean %v", d.Min(), d.Max(), d.Mean(), sum/100_000, want)
	}
}

func parseFlags(args string) (Spec, error) {
	set := pflag.NewFlagSet("test", pflag.ContinueOnError)
	flags := AddFlags(set)
	if err := set.Parse(strings.Fields(args)); err != nil {
		return Spec{}, err
	}
	return flags.Spec()
}

func TestFlagsOverrideThePreset(t *testing.T) {
	spec, err := parseFlags("--keys 5 --preset cluster52 --zipf 0")
	if want := "5 keys of 20 B, values of 273 B, 93% gets, uniform"; err != nil || spec.String() != want {
		t.Errorf("got %q, %v; want %q", spec, err, want)
	}
}

func TestBadFlagsAreNamed(t *testing.T) {
	for _, args := range []string{
		"--keys 0", "--key-size 7", "--key-size 16-251", "--value-size 1,000", "--value-size 9-3",
		"--value-size 5:0", "--value-size 2000m", "--ttl 2592001", "--get-ratio 90", "--get-ratio NaN",
		"--multiget 0", "--zipf -1", "--preset twitter",
	} {
		name, value, _ := strings.Cut(args[2:], " ")
		_, err := parseFlags(args)
		if err == nil || !strings.Contains(err.Error(), name) || !strings.Contains(err.Error(), value) {
			t.Errorf("%s: got %v", args, err)
		}
	}
}

func FuzzParseDistribution(f *testing.F) {
	for _, seed := range []string{"32", "1k-1m", "50~1k:2,7~7:1", "0~9", "16:9,40-60:0.5", "1:1e-320,2:1e12", "-", ""} {
		f.Add(seed, uint64(math.MaxUint64))
	}
	f.Fuzz(func(t *testing.T, text string, bits uint64) {
		d, err := ParseDistribution(text)
		if err != nil {
			return
		}
		n := d.Pick(bits)
		if n < d.Min() || n > d.Max() || n > MaxValueSize {
			t.Fatalf("%q yields %d", text, n)
		}
		if again, err := ParseDistribution(d.String()); err != nil || again.Pick(bits) != n {
			t.Fatalf("%q does not survive printing as %q: %v", text, d, err)
		}
	})
}

func TestResizedValuesAreLogUniform(t *testing.T) {
	spec := Default()
	spec.Resize = true
	if err := spec.ValueSize.Set("64~1023"); err != nil {
		t.Fatal(err)
	}
	const samples = 200_000
	stream := mustSource(t, spec).Stream(0)
	var doublings [4]float64
	var mean float64
	for range samples {
		size := float64(stream.NextValueSize(7))
		doublings[int(math.Log2(size/64))] += 1.0 / samples
		mean += size / samples
	}
	if slices.Min(doublings[:]) < 0.245 || math.Abs(mean/spec.ValueSize.Mean()-1) > 0.01 {
		t.Errorf("one key's sizes fell %v into each doubling, with a mean of %.1f against %.1f", doublings, mean, spec.ValueSize.Mean())
	}
}

func TestLifetimesAreDurations(t *testing.T) {
	for text, want := range map[string]string{"60": "60", "60s": "60", "1m": "60", "1h30m": "5400", "1.5d": "129600", "1m-2m:3,0:1": "60-120:3,0:1"} {
		if spec, err := parseFlags("--ttl " + text); err != nil || spec.TTL.String() != want {
			t.Errorf("--ttl %s is %s, %v; want %s", text, spec.TTL, err, want)
		}
	}
	for _, text := range []string{"500ms", "31d", "1y", "99999999d"} {
		if spec, err := parseFlags("--ttl " + text); err == nil {
			t.Errorf("--ttl %s was taken for %s", text, spec.TTL)
		}
	}
}
