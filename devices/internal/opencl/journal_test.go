//go:build opencl

package opencl

import (
	"slices"
	"testing"

	"github.com/hetmcached/hetmcached/hetm"
)

func smallLedger() *ledger {
	return &ledger{geometry: geometry{lines: 1 << 20, partitionLines: 1 << 18, granuleBytes: 2 * hetm.LineSize, granuleShift: 1}}
}

func entry(kind, line, detail uint64, body ...uint64) []byte {
	b := le.AppendUint64(nil, line|kind<<entryKindShift|detail<<entryDetailShift)
	for _, word := range body {
		b = le.AppendUint64(b, word)
	}
	return b
}

var (
	saved       = entry(entrySaved, 4, 0, make([]uint64, 16)...)
	stored      = entry(entryStored, 5, 0, make([]uint64, 8)...)
	goodJournal = slices.Concat(saved, entry(entryOperand, 4, 7, 1), stored, entry(entrySpans, 0, 1, 1<<19|(1<<19+3)<<32))
)

func TestMalformedJournalsAreRefused(t *testing.T) {
	if touched, err := smallLedger().absorb(goodJournal); err != nil || touched != 0b101 {
		t.Errorf("a good journal touched %b, with error %v", touched, err)
	}
	for name, journal := range map[string][]byte{
		"an unknown kind":           entry(entrySaved+1, 0, 0, 0),
		"an entry cut short":        saved[:len(saved)-8],
		"a line past the region":    entry(entrySaved, 1<<20, 0, make([]uint64, 16)...),
		"a write with no old bytes": stored,
		"old bytes twice":           slices.Concat(saved, saved),
		"an unknown operator":       slices.Concat(saved, entry(entryOperand, 4, 8*3, 1)),
		"no reads":                  entry(entrySpans, 0, 0),
		"a read backwards":          entry(entrySpans, 0, 1, 5|4<<32),
		"a read past the region":    entry(entrySpans, 0, 1, (1<<20-1)|1<<20<<32),
		"too many reads":            entry(entrySpans, 0, 1, (1<<20-1)<<32),
	} {
		if _, err := smallLedger().absorb(journal); err == nil {
			t.Errorf("%s was accepted", name)
		}
	}
}

// Whatever a journal says, the outbox stays within the partitions that it touched.
func FuzzJournal(f *testing.F) {
	f.Add(goodJournal)
	f.Fuzz(func(t *testing.T, journal []byte) {
		l := smallLedger()
		touched, err := l.absorb(journal)
		if err != nil {
			return
		}
		l.rebase(4, make([]byte, hetm.LineSize))
		for _, w := range l.seal(nil, new(backlog)) {
			if line := uint32(w >> 32); line >= l.lines || l.partition(line)&touched == 0 {
				t.Errorf("line %d is written, outside the partitions %b", line, touched)
			}
		}
	})
}
