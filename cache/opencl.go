package cache

import (
	_ "embed"
	"fmt"
	"maps"
	"slices"
	"strings"
)

var (
	//go:embed index.cl
	indexSource string
	//go:embed kernel.cl
	kernelSource string
)

// kernelName is the function that kernel.cl defines.
const kernelName = "cache_run"

// source returns the kernel in OpenCL C. Every number in it comes from here.
func (l *layout) source() string {
	constants := map[string]int64{
		"PARTITION_SHIFT": int64(l.partitionShift), "PARTITION_SIZE": int64(l.partitionSize),
		"PARTITION_SLOTS": int64(l.partitionSlots()), "SHARDS": int64(l.shards),
		"MAX_VALUE": int64(l.maxValue), "ALWAYS_TIMED": 0,

		"HEADER_SIZE": headerSize, "SHAPE_SETS_MASK": shapeSetsMask, "SHAPE_WIDE_SHIFT": shapeWideShift,
		"SHAPE_CURSOR_SHIFT": shapeCursorShift, "SHAPE_CURSOR_MASK": shapeCursorMask, "SHAPE_GENERATION_SHIFT": shapeGenerationShift,

		"WAYS": ways, "SLOT_SIZE": slotSize, "SET_SIZE": setSize, "TAG_BITS": tagBits, "SLOT_TAG_SHIFT": slotTagShift,
		"SLOT_SIZE_SHIFT": slotSizeShift, "SLOT_SIZE_MASK": slotSizeMask, "SLOT_ADDR_MASK": slotAddrMask,
		"HASH_TAG_SHIFT": hashTagShift, "TAG_MIXER": tagMixer, "FIRST_SET_LOAD": firstSetLoad,

		"ITEM_ALIGN": itemAlign, "ITEM_HEAD_MIN": itemHeadMin, "ITEM_HEAD_MAX": itemHeadMax, "WINDOW_SIZE": windowSize,
		"HEAD_STALE": headStale, "HEAD_WON": headWon, "HEAD_PAGED": headPaged, "HEAD_TIMED": headTimed,
		"HEAD_HAS_FLAGS": headHasFlags, "HEAD_WIDE_CAS": headWideCAS, "HEAD_BODY_SHIFT": headBodyShift,
		"HEAD_BODY_MASK": headBodyMask, "HEAD_CAS_SHIFT": headCASShift, "HEAD_CAS_BITS": headCASBits,
		"HEAD_MARKS": headMarks, "HEAD_FORM": headForm,

		"MAX_KEY_LEN": MaxKeyLen, "MAX_INLINE": MaxInline, "KERNEL_NUMBER": kernelNumber,
		"NEVER": int64(never), "MAX_RELATIVE": int64(maxRelative),

		"IN_HASH": inHash, "IN_NOW": inNow, "IN_KIND": inKind, "IN_KEY_LEN": inKeyLen, "IN_MODIFIERS": inModifiers,
		"IN_SHORT": inShort, "IN_NEXT_CAS": inNextCAS, "IN_CAS": inCAS, "IN_DELTA": inDelta, "IN_INITIAL": inInitial,
		"IN_ROOM": inRoom, "IN_ROOM_SIZE": inRoomSize, "IN_ROOM_GENERATION": inRoomGeneration,
		"IN_EXPIRY": inExpiry, "IN_VIVIFY": inVivify, "IN_RECACHE": inRecache, "IN_FLAGS": inFlags,
		"IN_VALUE_LEN": inValueLen, "IN_LONG": inLong,

		"OUT_STATUS": outStatus, "OUT_MARKS": outMarks, "OUT_USE": outUse, "OUT_CHANGED": outChanged, "OUT_ECHO": outEcho,
		"OUT_SLOT": outSlot, "OUT_SHORT": outShort, "OUT_CAS": outCAS, "OUT_FLAGS": outFlags, "OUT_SIZE": outSize,
		"OUT_TTL": outTTL, "OUT_OLD_TTL": outOldTTL, "OUT_HIT": outHit, "OUT_NUMBER": outNumber, "OUT_ADDR": outAddr,
		"OUT_MOVED_TO": outMovedTo, "OUT_UNLINKED": outUnlinked, "OUT_DROPPED": outDropped,
		"OUT_GENERATION": outGeneration, "OUT_PLACED": outPlaced, "OUT_EXPIRY": outExpiry, "OUT_LONG": outLong,
	}
	if l.alwaysTimed {
		constants["ALWAYS_TIMED"] = 1
	}
	define(constants, "KIND_", map[string]Kind{
		"GET": Get, "ADD": Add, "REPLACE": Replace, "APPEND": Append, "PREPEND": Prepend,
		"DELETE": Delete, "INCR": Incr, "DECR": Decr,
	})
	define(constants, "MOD_", map[string]Modifier{
		"COMPARE_CAS": CompareCAS, "SET_CAS": SetCAS, "UPDATE_TTL": UpdateTTL, "VIVIFY": Vivify, "RECACHE": Recache,
		"CLAIM": Claim, "INVALIDATE": Invalidate, "DROP_VALUE": DropValue, "OMIT_VALUE": OmitValue, "NO_BUMP": NoBump,
		"FRESH": Fresh, "TOUCH_FIRST": TouchFirst, "RESTORING": restoring,
	})
	define(constants, "STATUS_", map[string]Status{
		"OK": OK, "NOT_FOUND": NotFound, "NOT_STORED": NotStored, "EXISTS": Exists,
		"NOT_NUMBER": NotNumber, "TOO_LARGE": TooLarge, "BAD_KEY": BadKey,
	})
	define(constants, "MARK_", map[string]Mark{
		"STALE": Stale, "ALREADY_WON": AlreadyWon, "WON": Won, "CREATED": Created, "EXPIRED": Expired, "UNCHANGED": Unchanged,
	})
	define(constants, "USE_", map[string]use{
		"UNUSED": unused, "PEEKED": peeked, "FETCHED": fetched, "BUMPED": bumped, "COUNTED": counted,
		"OVERWRITTEN": overwritten, "INSERTED": inserted, "VIVIFIED": vivified,
	})

	var s strings.Builder
	for _, name := range slices.Sorted(maps.Keys(constants)) {
		fmt.Fprintf(&s, "#define %s %d\n", name, constants[name])
	}
	s.WriteString("#line 1 \"index.cl\"\n" + indexSource + "#line 1 \"kernel.cl\"\n" + kernelSource)
	return s.String()
}

func define[T ~uint8 | ~uint16](constants map[string]int64, prefix string, values map[string]T) {
	for name, v := range values {
		constants[prefix+name] = int64(v)
	}
}
