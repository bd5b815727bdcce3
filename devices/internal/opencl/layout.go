//go:build opencl

package opencl

import (
	"encoding/binary"

	"github.com/hetmcached/hetmcached/devices/internal/cl"
	"github.com/hetmcached/hetmcached/hetm"
)

var le = binary.LittleEndian

// words is part of a frame.
type words []byte

func (w words) get(i int) int    { return int(le.Uint32(w[4*i:])) }
func (w words) set(i, v int)     { le.PutUint32(w[4*i:], uint32(v)) }
func (w words) from(i int) words { return w[4*i:] }

// A frame's buffer is 32-bit words. One transfer sends it up to the end of the
// header, and one brings it back from the start of the header:
//
//	| input | chains | calls | quotas | backlog | header | results | heap |
//
// A chain is the index of its first call; one more closes the last. The backlog is
// lines, their numbers, and the granules to unmark. The heap is the output and
// then, from a multiple of 8 bytes, the journal.
const (
	headerChains      = iota // how many
	headerChainsAt           // in words, like the next four
	headerCallsAt            //
	headerQuotasAt           //
	headerBacklogAt          //
	headerHeapAt             //
	headerLines              // in the backlog
	headerUnmarks            // likewise
	headerWanted             // lines for hetm_gather
	headerTurn               // at the lock tables; none if no commit follows
	headerDirty              // whether any mark may be set
	headerSigned             // what stateSigned must be by hetm_execute
	headerPool               // records that the pass may take; its lock table has twice as many places
	headerJournalRoom        // in 64-bit words, as the journal is always counted

	// The kernels change these.
	headerOutput      // bytes taken
	headerJournal     // taken
	headerRecords     // taken from the pool
	headerOutputLeft  // not yet reserved, like the next three
	headerJournalLeft //
	headerSlotsLeft   //
	headerReadsLeft   //
	headerApplied     // each kernel's receipt
	headerExecuted    //
	headerCommitted   //
	headerGathered    //

	headerTicket // last, so that a transfer cut short lacks it
	headerWords
)

// Words of the state, which lasts from pass to pass.
const (
	stateSigned = iota // the sum of all receipts of hetm_apply and hetm_commit
	stateClaims        // three words
	stateWords  = stateClaims + 3

	turns = 2 * 3 // of two lock tables and three counts
)

// Words of a call.
const (
	callOffset = iota
	callLen
	callQuota
	callFlags
	callWords

	startsLane  = 1
	laneIsFresh = 2 // with startsLane: a snapshot read may commit at once
	kernelShift = 16
)

// Words of a result. hetm_commit writes the journal's three for a speculative call.
const (
	resultStatus = iota
	resultOffset
	resultLen
	resultProof
	resultJournalAt  // or the chain that beat the call
	resultJournalLen // none if it lost
	resultJournalProof
	resultWords

	// Between the two kernels, these hold the call's lists of records.
	resultReads, resultWrites = resultJournalAt, resultJournalLen
)

// How hetm_execute leaves a call.
const (
	pending = iota // for a later pass
	committed
	speculative
	tooLarge // beyond the device in any pass
	noRoom   // in its quota, the output or the shadow

	aborted = 1 << 8
)

const (
	none = 1<<32 - 1

	callRecords = 1 << 11 // for one call, which may thus write 128 KiB
	callReads   = 1 << 18 // granules
	linkBytes   = 16

	// A chain finds its written lines through this many buckets, and more for each call.
	chainBuckets = 32
	callBuckets  = 2
)

// sizes are those of the working buffers.
type sizes struct {
	hetm.Limits     // Calls is also the most in one pass
	pool        int // records in a pass
	journal     int // bytes from a pass
	backlog     int // lines, and also unmarks, that ride with a pass
}

// sizesFor scales everything from one figure, so that the working buffers take
// at most a sixteenth of the device's memory, or else the least that works.
func sizesFor(hardware cl.Device) sizes {
	scale := max(1<<20, min(32<<20, hardware.Memory/64, hardware.MaxBuffer/2))
	calls := scale / 512
	// A quarter of the largest work-group on each unit is enough to hide memory's latency.
	width := min(max(hardware.Units*hardware.GroupSize/4, 1), calls)
	return sizes{
		Limits: hetm.Limits{Calls: calls, Input: scale / 8, Output: scale * 3 / 8, Width: width},
		pool:   scale / 256, journal: scale * 3 / 8, backlog: min(scale/128, 1<<14),
	}
}

func (s sizes) frameBytes() int {
	const padding = 4 * hetm.LineSize
	plan := 4 * (s.Calls*(1+callWords+resultWords) + hetm.MaxCalls + headerWords)
	return (s.Input + plan + s.backlog*(hetm.LineSize+4+4) + s.Output + s.journal + padding) &^ 3
}
