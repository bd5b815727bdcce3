package hetm

import (
	"cmp"
	"fmt"
	"math/bits"
	"time"
)

// Guest names a CPU guest TM.
type Guest string

// The CPU guests. All give opacity; they differ in when they lock and write.
const (
	TinySTM Guest = "tinystm" // locks on first write, writes back at commit
	TL2     Guest = "tl2"     // locks and writes back at commit
	McRT    Guest = "mcrt"    // locks on first write, writes in place with an undo log
	// TSX runs transactions in hardware, on Intel processors whose RTM works.
	// There, reductions of one word conflict with each other on the CPU.
	TSX Guest = "tsx"
)

// Policy decides whose work is discarded when the two sides conflict.
type Policy string

// The conflict policies. Under the last two the CPU's results are speculative
// too, so they are held until the round ends, and a round is one batch long.
const (
	FavorCPU    Policy = "favor-cpu"
	FavorDevice Policy = "favor-device"
	MostCommits Policy = "most-commits"
)

// Options tunes a region. The zero value of every field picks its default.
type Options struct {
	// Guest is the CPU's guest TM. The default is McRT.
	Guest Guest
	// Retries is how often a CPU transaction runs optimistically before it
	// falls back to running alone. The default is 8.
	Retries int
	// Partitions cuts the region into equal parts, from 1 (the default) to 64.
	// A conflict between the sides discards work partition by partition.
	Partitions int
	// Policy settles conflicts between the sides. The default is FavorCPU.
	Policy Policy
	// Patience is how many rounds in a row a side may lose work before a round
	// is arranged that it cannot lose. The default is 4.
	Patience int
	// RoundLength is the ceiling on a round's execution phase; a round ends
	// sooner when the device runs out of work. The default is 1 ms.
	RoundLength time.Duration
	// Granule is how many bytes one bit of the device's bitmaps covers, and the
	// unit of shadow copies and merges: a power of two from 64 (the default) to 65536.
	Granule int
	// ChunkSize is the unit in which CPU logs are shipped. The default is 48 KiB.
	// With many workers it shrinks, so that LogSize holds four chunks for each.
	ChunkSize int
	// LogSize bounds the CPU's logs. Past it, writes are remembered per 512-byte
	// block and the blocks are shipped whole. The default is 1 MiB.
	LogSize int
	// ShadowSize bounds what the device writes in one round. The default is 512 KiB.
	ShadowSize int
	// Basic selects the paper's basic algorithm: no early validation, no double
	// buffering, and the CPU waits through all of validation.
	Basic bool
	// NoEarlyValidation turns off that optimisation alone.
	NoEarlyValidation bool
	// DeviceTimeout is how long one device call may take before the device
	// counts as hung. The default is 500 ms.
	DeviceTimeout time.Duration
}

const (
	maxPartitions = 64
	maxGranule    = 64 << 10
	maxRegion     = (1<<32 - 1<<13) * LineSize // line numbers are 32 bits wide
)

// resolve fills in the defaults and rejects what cannot work.
func (o Options) resolve(size int64) (Options, error) {
	o.Guest = cmp.Or(o.Guest, McRT)
	o.Retries = cmp.Or(o.Retries, 8)
	o.Partitions = cmp.Or(o.Partitions, 1)
	o.Policy = cmp.Or(o.Policy, FavorCPU)
	o.Patience = cmp.Or(o.Patience, 4)
	o.RoundLength = cmp.Or(o.RoundLength, time.Millisecond)
	o.Granule = cmp.Or(o.Granule, LineSize)
	o.ChunkSize = cmp.Or(o.ChunkSize, 48<<10)
	o.LogSize = cmp.Or(o.LogSize, max(1<<20, 2*o.ChunkSize))
	o.ShadowSize = cmp.Or(o.ShadowSize, 512<<10)
	o.DeviceTimeout = cmp.Or(o.DeviceTimeout, 500*time.Millisecond)
	o.NoEarlyValidation = o.NoEarlyValidation || o.Basic

	unit := int64(o.Partitions) * int64(max(o.Granule, pageSize))
	switch {
	case o.Guest != TinySTM && o.Guest != TL2 && o.Guest != McRT && o.Guest != TSX:
		return o, fmt.Errorf("unknown CPU guest %q: use tinystm, tl2, mcrt or tsx", o.Guest)
	case o.Policy != FavorCPU && o.Policy != FavorDevice && o.Policy != MostCommits:
		return o, fmt.Errorf("unknown conflict policy %q: use favor-cpu, favor-device or most-commits", o.Policy)
	case o.Partitions < 1 || o.Partitions > maxPartitions:
		return o, fmt.Errorf("%d partitions: use 1 to %d", o.Partitions, maxPartitions)
	case o.Granule < LineSize || o.Granule > maxGranule || bits.OnesCount(uint(o.Granule)) != 1:
		return o, fmt.Errorf("granule of %d bytes: use a power of two from %d to %d", o.Granule, LineSize, maxGranule)
	case size <= 0 || size > maxRegion || size%unit != 0:
		return o, fmt.Errorf("region of %d bytes: use a positive multiple of %d below 256 GiB", size, unit)
	case o.ChunkSize < LineSize || o.ChunkSize%LineSize != 0 || o.ChunkSize > o.LogSize:
		return o, fmt.Errorf("log chunk of %d bytes: use a multiple of %d up to the log size, %d", o.ChunkSize, LineSize, o.LogSize)
	case o.ShadowSize < o.Granule:
		return o, fmt.Errorf("shadow of %d bytes: use at least one granule, %d", o.ShadowSize, o.Granule)
	case o.Retries < 0 || o.Patience < 0:
		return o, fmt.Errorf("%d retries and a patience of %d: neither may be negative", o.Retries, o.Patience)
	case o.RoundLength < 0 || o.DeviceTimeout < 0:
		return o, fmt.Errorf("round length %v and device timeout %v: neither may be negative", o.RoundLength, o.DeviceTimeout)
	}
	return o, nil
}
