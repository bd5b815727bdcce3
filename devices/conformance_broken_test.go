package devices_test

import (
	"slices"
	"testing"

	"github.com/hetmcached/hetmcached/hetm"
	"github.com/hetmcached/hetmcached/internal/testrig/testdevice"
)

// broken is a good device with one flaw.
type broken struct {
	hetm.Device
	flaw string
}

func (b broken) Open(c hetm.Config) error {
	switch b.flaw {
	case "has no end to its shadow":
		c.ShadowSize = c.Size
	case "writes what it should reduce":
		c.Kernels = []*hetm.Kernel{{Func: func(tx hetm.Tx, in, out []byte) ([]byte, error) {
			return interpret(readingReducer{tx}, in, out)
		}}, {}}
	case "commits aborted calls":
		c.Kernels = []*hetm.Kernel{{Func: func(tx hetm.Tx, in, out []byte) ([]byte, error) {
			out, _ = interpret(tx, in, out)
			return out, nil
		}}, {}}
	}
	return b.Device.Open(c)
}

type readingReducer struct{ hetm.Tx }

func (tx readingReducer) Reduce(addr int, op hetm.Reduction, v int64) {
	tx.Tx.Reduce(addr, op, v)
	tx.Load(addr)
}

func (b broken) Validate(log []*hetm.Chunk) (hetm.Partitions, error) {
	for _, c := range log {
		for i := 0; i < len(c.Entries) && b.flaw == "applies logs as they arrive"; i++ {
			c.Entries[i].Stamp = 0
		}
	}
	conflicts, err := b.Device.Validate(log)
	if b.flaw == "sees 32 partitions" {
		conflicts &= 1<<32 - 1
	}
	return conflicts, err
}

func (b broken) Apply(discard, keep hetm.Partitions) error {
	switch b.flaw {
	case "never rolls back":
		discard = 0
	case "keeps nothing":
		keep = 0
	}
	return b.Device.Apply(discard, keep)
}

func (b broken) Launch(batch *hetm.Batch, fresh bool) (bool, error) {
	for i := range batch.Calls {
		switch c := &batch.Calls[i]; b.flaw {
		case "has no lanes":
			c.Lane = uint16(i % hetm.Lanes)
		case "has no quotas":
			batch.Quotas[c.Quota] = hetm.MaxOutput
		}
	}
	full, err := b.Device.Launch(batch, fresh || b.flaw == "is always fresh")
	if b.flaw == "shows two calls one state" {
		first := batch.Results[0]
		batch.Results[len(batch.Results)-1] = first
	}
	return full, err
}

func (b broken) Fetch(dst *hetm.Chunk) error {
	err := b.Device.Fetch(dst)
	if i := slices.IndexFunc(dst.Entries, func(e hetm.Entry) bool { return e.Lines > 1 }); i >= 0 && b.flaw == "splits runs" {
		e := dst.Entries[i]
		dst.Entries = slices.Replace(dst.Entries, i, i+1, hetm.Entry{Line: e.Line, Lines: 1}, hetm.Entry{Line: e.Line + 1, Lines: e.Lines - 1})
	}
	return err
}

func TestTheSuiteFailsBrokenDevices(t *testing.T) {
	random := func(r *rig) { randomRounds(r, regionSize, line) }
	for flaw, catchers := range map[string][]func(*rig){
		"has no end to its shadow":     {shadow},
		"writes what it should reduce": {reductions, random},
		"commits aborted calls":        {aborts, random},
		"applies logs as they arrive":  {shuffledLog},
		"sees 32 partitions":           {validation},
		"never rolls back":             {rollback, random},
		"keeps nothing":                {keep, random},
		"has no lanes":                 {lanes},
		"has no quotas":                {quotas},
		"is always fresh":              {snapshotReads, random},
		"shows two calls one state":    {contention},
		"splits runs":                  {coalescing},
	} {
		for i, scenario := range catchers {
			if err := attempt(broken{testdevice.All()[0].New(t), flaw}, 1, scenario); err == nil {
				t.Errorf("a device that %s passed scenario %d", flaw, i)
			} else {
				t.Logf("a device that %s: %v", flaw, err)
			}
		}
	}
}
