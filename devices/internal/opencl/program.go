//go:build opencl

package opencl

import (
	_ "embed"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/hetmcached/hetmcached/devices/internal/cl"
	"github.com/hetmcached/hetmcached/hetm"
)

var constants = map[string]uint64{
	"LINE": hetm.LineSize, "MAX_OUTPUT": hetm.MaxOutput, "MAX_ITEMS": cl.MaxItems, "MIXER": mixer,
	"ADD": uint64(hetm.Add), "MIN": uint64(hetm.Min), "MAX": uint64(hetm.Max),

	"STATE_SIGNED": stateSigned, "STATE_CLAIMS": stateClaims, "TURNS": turns,

	"HEADER_CHAINS": headerChains, "HEADER_CHAINS_AT": headerChainsAt, "HEADER_CALLS_AT": headerCallsAt,
	"HEADER_QUOTAS_AT": headerQuotasAt, "HEADER_BACKLOG_AT": headerBacklogAt, "HEADER_HEAP_AT": headerHeapAt,
	"HEADER_LINES": headerLines, "HEADER_UNMARKS": headerUnmarks, "HEADER_WANTED": headerWanted,
	"HEADER_TURN": headerTurn, "HEADER_DIRTY": headerDirty, "HEADER_SIGNED": headerSigned,
	"HEADER_JOURNAL_ROOM": headerJournalRoom, "HEADER_OUTPUT": headerOutput, "HEADER_JOURNAL": headerJournal,
	"HEADER_RECORDS": headerRecords, "HEADER_OUTPUT_LEFT": headerOutputLeft, "HEADER_JOURNAL_LEFT": headerJournalLeft,
	"HEADER_SLOTS_LEFT": headerSlotsLeft, "HEADER_READS_LEFT": headerReadsLeft, "HEADER_APPLIED": headerApplied,
	"HEADER_EXECUTED": headerExecuted, "HEADER_COMMITTED": headerCommitted, "HEADER_GATHERED": headerGathered,
	"HEADER_POOL": headerPool, "HEADER_TICKET": headerTicket, "HEADER_WORDS": headerWords,

	"CALL_OFFSET": callOffset, "CALL_LEN": callLen, "CALL_QUOTA": callQuota, "CALL_FLAGS": callFlags,
	"CALL_WORDS": callWords, "STARTS_LANE": startsLane, "FRESH": laneIsFresh, "KERNEL_SHIFT": kernelShift,

	"RESULT_STATUS": resultStatus, "RESULT_OFFSET": resultOffset, "RESULT_LEN": resultLen, "RESULT_PROOF": resultProof,
	"RESULT_JOURNAL_AT": resultJournalAt, "RESULT_JOURNAL_LEN": resultJournalLen, "RESULT_JOURNAL_PROOF": resultJournalProof,
	"RESULT_READS": resultReads, "RESULT_WRITES": resultWrites, "RESULT_WORDS": resultWords,

	"PENDING": pending, "COMMITTED": committed, "SPECULATIVE": speculative, "TOO_LARGE": tooLarge,
	"NO_ROOM": noRoom, "ABORTED": aborted,

	"STORED": entryStored, "FOLDED": entryFolded, "OPERAND": entryOperand, "SPANS": entrySpans, "SAVED": entrySaved,
	"ENTRY_KIND_SHIFT": entryKindShift, "ENTRY_DETAIL_SHIFT": entryDetailShift,

	"CALL_RECORDS": callRecords, "CALL_READS": callReads, "CHAIN_BUCKETS": chainBuckets, "CALL_BUCKETS": callBuckets,
}

var (
	//go:embed board.cl
	boardSource string
	//go:embed tx.cl
	txSource string
	//go:embed pass.cl
	passSource string
	//go:embed lines.cl
	linesSource string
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
	file("lines.cl", linesSource)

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
