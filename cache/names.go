package cache

import (
	"fmt"
	"math/bits"
	"strings"
)

// String returns the constant's name.
func (k Kind) String() string {
	return nameOf("Kind", int(k), "Get", "Set", "Add", "Replace", "Append", "Prepend", "Delete", "Incr", "Decr")
}

// String returns the constant's name.
func (s Status) String() string {
	return nameOf("Status", int(s), "", "OK", "NotFound", "NotStored", "Exists", "NotNumber", "TooLarge", "NoMemory", "BadKey", "Closed")
}

// String returns the constants' names, joined by "|".
func (m Modifier) String() string {
	return namesOf("Modifier", uint(m), "CompareCAS", "SetCAS", "UpdateTTL", "Vivify", "Recache", "Claim", "Invalidate",
		"DropValue", "OmitValue", "NoBump", "Fresh", "TouchFirst", "Supersede")
}

// String returns the constants' names, joined by "|".
func (m Mark) String() string {
	return namesOf("Mark", uint(m), "Stale", "AlreadyWon", "Won", "Fetched", "Created", "Expired", "Unchanged")
}

func nameOf(typ string, value int, names ...string) string {
	if value < len(names) && names[value] != "" {
		return names[value]
	}
	return fmt.Sprintf("%s(%d)", typ, value)
}

func namesOf(typ string, set uint, names ...string) string {
	var found []string
	for ; set != 0 && bits.TrailingZeros(set) < len(names); set &= set - 1 {
		found = append(found, names[bits.TrailingZeros(set)])
	}
	if set != 0 || len(found) == 0 {
		found = append(found, fmt.Sprintf("%s(%#x)", typ, set))
	}
	return strings.Join(found, "|")
}
