package hetm

import (
	"errors"
	"fmt"
)

// Nothing that a device returns is used before it has been checked here. What
// fails a check is a device fault, so its round is dropped and runs again.

// verifier checks a device's answers against the contract in device.go.
type verifier struct {
	config  Config
	lanes   []laneEnd // all zero between batches
	bound   []uint16  // the lanes that are not
	isBound [1 << 16 / 64]uint64
	quotas  []uint32
}

// laneEnd is what the calls so far on a lane allow of the next.
type laneEnd struct {
	touched Partitions
	failed  bool
}

func (c *Config) allPartitions() Partitions { return ^Partitions(0) >> (maxPartitions - c.Partitions) }

// results checks a launched batch. It runs the kernels' Verify, which may panic.
func (v *verifier) results(b *Batch, fresh bool) error {
	if len(b.Results) != len(b.Calls) {
		return fmt.Errorf("device returned %d results for %d calls", len(b.Results), len(b.Calls))
	}
	defer func() {
		for _, lane := range v.bound {
			v.lanes[lane], v.isBound[lane/64] = laneEnd{}, 0
		}
		v.bound = v.bound[:0]
	}()
	v.quotas = append(v.quotas[:0], b.Quotas...)
	ran := false
	for i := range b.Results {
		res, call := &b.Results[i], &b.Calls[i]
		err := v.status(res, call.Lane, fresh)
		if err == nil && (res.Status == Committed || res.Status == Speculative) {
			err = v.output(b, call, res)
		}
		if err != nil {
			return fmt.Errorf("device's result for call %d of %d: %w", i, len(b.Calls), err)
		}
		ran = ran || res.Status != Skipped
	}
	if !ran {
		return fmt.Errorf("device ran none of %d calls", len(b.Calls))
	}
	return nil
}

func (v *verifier) status(res *Result, n uint16, fresh bool) error {
	if res.Status == Committed && fresh && v.isBound[n/64]>>(n%64)&1 == 0 {
		return nil
	}
	if int(n) >= len(v.lanes) {
		v.lanes = append(v.lanes, make([]laneEnd, int(n)+1-len(v.lanes))...)
	}
	lane := &v.lanes[n]
	before := *lane
	switch {
	case res.Status > Capacity:
		return fmt.Errorf("unknown status %d", res.Status)
	case res.Status != Committed && res.Status != Speculative:
		lane.failed = true
	case lane.failed:
		return errors.New("it took effect after a failure on its lane")
	case res.Status == Committed && (!fresh || lane.touched != 0):
		return errors.New("it is final, though it may depend on the round")
	case res.Status == Committed:
	case res.Touched&^v.config.allPartitions() != 0:
		return fmt.Errorf("it touched partitions %#x of a region with %d", res.Touched, v.config.Partitions)
	case lane.touched&^res.Touched != 0:
		return fmt.Errorf("it touched partitions %#x, but its lane had touched %#x", res.Touched, lane.touched)
	default:
		lane.touched = res.Touched
	}
	if before == (laneEnd{}) && *lane != before {
		v.bound = append(v.bound, n)
		v.isBound[n/64] |= 1 << (n % 64)
	}
	return nil
}

func (v *verifier) output(b *Batch, call *Call, res *Result) error {
	end := int(res.Offset) + int(res.Len)
	if end > len(b.Output) {
		return fmt.Errorf("its output ends at byte %d of the %d returned", end, len(b.Output))
	}
	if res.Len > 0 {
		left := &v.quotas[call.Quota]
		if res.Len > *left {
			return fmt.Errorf("its %d bytes of output pass the %d left of its quota", res.Len, *left)
		}
		*left -= res.Len
	}
	if verify := v.config.Kernels[call.Kernel].Verify; verify != nil {
		return verify(b.Input[call.Offset:call.Offset+call.Len], b.Output[res.Offset:end:end])
	}
	return nil
}

// sealed is what the host knows of an outbox before it fetches it.
type sealed struct {
	bytes   int
	allowed Partitions // what the round may change
}

func (s sealed) check(outbox *Chunk, c *Config) error {
	total, partitionSize := 0, c.Size/c.Partitions
	var from, to int // the partition of the entry before
	for _, e := range outbox.Entries {
		addr, n := e.Bytes()
		if n == 0 || addr+n > c.Size {
			return fmt.Errorf("device sent bytes %d to %d of a region of %d", addr, addr+n, c.Size)
		}
		total += n
		if addr >= from && addr+n <= to {
			continue
		}
		for p := addr / partitionSize; p*partitionSize < addr+n; p++ {
			if s.allowed>>p&1 == 0 {
				return fmt.Errorf("device sent bytes of partition %d, which no surviving call touched", p)
			}
			from, to = p*partitionSize, (p+1)*partitionSize
		}
	}
	if total != len(outbox.Data) || total != s.bytes {
		return fmt.Errorf("device sealed %d bytes, and sent %d for entries that cover %d", s.bytes, len(outbox.Data), total)
	}
	return nil
}
