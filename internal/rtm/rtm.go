// Package rtm is Intel's restricted transactional memory, the usable half of TSX.
package rtm

import (
	"errors"
	"fmt"
	"sync"
)

// Status is what Begin returns: Started, or the bits that say why a transaction aborted.
type Status uint32

// The statuses. An abort with no bit set was an interrupt, a page fault or a system call.
const (
	Started  = ^Status(0)
	Explicit = Status(1) << 0
	Retry    = Status(1) << 1 // it may succeed if run again
	Conflict = Status(1) << 2
	Capacity = Status(1) << 3
)

// Unit runs hardware transactions. Tests have their own.
type Unit interface {
	// Begin returns Started inside a new transaction. If that aborts, memory and
	// registers go back to what they were, and the same call returns again.
	Begin() Status
	End()
}

// Open returns the processor's unit, or why it cannot be used. Tests replace it.
var Open = sync.OnceValues(func() (Unit, error) { return usable(processor()) })

// probes is far more than a working unit needs, which commits nearly every empty transaction.
const probes = 1000

func usable(u Unit) (Unit, error) {
	if u == nil {
		return nil, errors.New("this processor has no RTM (Intel TSX)")
	}
	for range probes {
		if u.Begin() == Started {
			u.End()
			return u, nil
		}
	}
	return nil, fmt.Errorf("this processor's RTM aborted %d empty transactions in a row, so microcode or the kernel has turned it off", probes)
}
