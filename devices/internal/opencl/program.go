//go:build opencl

package opencl

import (
	_ "embed"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/hetmcached/hetmcached/hetm"
)

// The batch buffer is 32-bit words. One transfer sends it up to the end of the
// header, and one brings it back from the start of the header:
//
//	| input | chains | calls | quotas | header | results | output |
//
// A chain is the index of its first call; one more closes the last.
const (
	headerChains     = iota // how many
	headerChainsAt          // in words, like the next three
	headerCallsAt           //
	headerQuotasAt          //
	headerOutputAt          //
	headerOutputRoom        // bytes
	headerTurn              // which lock table
	headerDirty             // whether any write bit is set

	// The kernels change the rest.
	headerOutput    // bytes taken
	headerRecords   // taken from the pool
	headerClaims    // locks in use
	headerUnsettled // whether hetm_commit has anything to do
	headerSlotsLeft // not yet reserved
	headerReadsLeft //
	headerSlots     // of the shadow, in use
	headerReads     // the length of the read list
	headerWords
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

// Words of a result.
const (
	resultStatus = iota
	resultOffset
	resultLen
	resultTouched // two words
	_
	resultReads // lists of records, from one kernel to the next
	resultWrites
	resultWords

	resultWinner = resultOffset // of a lost call: the chain that beat it
)

// How a pass leaves a call.
const (
	pending = iota // not run, or run after a call that lost
	committed
	speculative
	tooLarge // beyond the device in any pass
	noRoom   // in its quota, the output or the shadow
	lost

	aborted = 1 << 8
)

const (
	none = ^uint32(0)

	poolRecords = 1 << 15 // in a pass
	callRecords = 1 << 11 // for one call, which may thus write 128 KiB
	callReads   = 1 << 18 // granules; times hetm.Lanes, it must fit an int32
	linkBytes   = 16
	loggedBytes = 16

	// A chain finds its written lines through this many buckets, and more for each call.
	chainBuckets = 32
	callBuckets  = 2
)

var constants = map[string]int{
	"LINE": hetm.LineSize, "MAX_OUTPUT": hetm.MaxOutput,
	"ADD": int(hetm.Add), "MIN": int(hetm.Min), "MAX": int(hetm.Max),

	"HEADER_CHAINS": headerChains, "HEADER_CHAINS_AT": headerChainsAt, "HEADER_CALLS_AT": headerCallsAt,
	"HEADER_QUOTAS_AT": headerQuotasAt, "HEADER_OUTPUT_AT": headerOutputAt, "HEADER_OUTPUT_ROOM": headerOutputRoom,
	"HEADER_TURN": headerTurn, "HEADER_DIRTY": headerDirty, "HEADER_OUTPUT": headerOutput,
	"HEADER_RECORDS": headerRecords, "HEADER_CLAIMS": headerClaims, "HEADER_UNSETTLED": headerUnsettled,
	"HEADER_SLOTS_LEFT": headerSlotsLeft, "HEADER_READS_LEFT": headerReadsLeft,
	"HEADER_SLOTS": headerSlots, "HEADER_READS": headerReads, "HEADER_WORDS": headerWords,

	"CALL_OFFSET": callOffset, "CALL_LEN": callLen, "CALL_QUOTA": callQuota, "CALL_FLAGS": callFlags,
	"CALL_WORDS": callWords, "STARTS_LANE": startsLane, "FRESH": laneIsFresh, "KERNEL_SHIFT": kernelShift,

	"RESULT_STATUS": resultStatus, "RESULT_OFFSET": resultOffset, "RESULT_LEN": resultLen,
	"RESULT_TOUCHED": resultTouched, "RESULT_READS": resultReads, "RESULT_WRITES": resultWrites,
	"RESULT_WINNER": resultWinner, "RESULT_WORDS": resultWords,

	"PENDING": pending, "COMMITTED": committed, "SPECULATIVE": speculative, "TOO_LARGE": tooLarge,
	"NO_ROOM": noRoom, "LOST": lost, "ABORTED": aborted,

	"POOL_RECORDS": poolRecords, "CALL_RECORDS": callRecords, "CALL_READS": callReads,
	"CHAIN_BUCKETS": chainBuckets, "CALL_BUCKETS": callBuckets,
}

var (
	//go:embed board.cl
	boardSource string
	//go:embed tx.cl
	txSource string
	//go:embed pass.cl
	passSource string
	//go:embed round.cl
	roundSource string
)

// source returns the whole program. The region's geometry is not in it, so that
// a runtime's cache of compiled programs serves regions of any shape.
func source(banks int, kernels []*hetm.Kernel) string {
	var s strings.Builder
	printf := func(format string, args ...any) { fmt.Fprintf(&s, format+"\n", args...) }
	file := func(name, code string) { printf("#line 1 %q\n%s", name, code) }

	for _, name := range slices.Sorted(maps.Keys(constants)) {
		printf("#define HETM_%s %du", name, constants[name])
	}
	var names []string
	for i := range banks {
		names = append(names, fmt.Sprint("bank", i))
	}
	printf("#define HETM_BANKS %d", banks)
	printf("#define HETM_BANK_ARGUMENTS %s", strings.Join(names, ", "))
	printf("#define HETM_BANK_PARAMETERS global hetm_line *%s", strings.Join(names, ", global hetm_line *"))
	file("board.cl", boardSource)
	file("tx.cl", txSource)
	file("pass.cl", passSource)
	file("round.cl", roundSource)

	var cases strings.Builder
	included := map[string]bool{}
	for i, k := range kernels {
		if k.Source == "" {
			continue
		}
		if !included[k.Source] {
			included[k.Source] = true
			file(k.Name, k.Source)
		}
		fmt.Fprintf(&cases, "case %d: return %s(tx, in, len);\n", i, k.Name)
	}
	file("dispatch", "int hetm_dispatch(uint which, hetm_tx *tx, global const uchar *in, uint len) {\n"+
		"switch (which) {\n"+cases.String()+"default: return HETM_CAPACITY;\n}\n}")
	return s.String()
}
