package server

import (
	"math"
	"strconv"

	"github.com/hetmcached/hetmcached/server/internal/protocol"
	"github.com/hetmcached/hetmcached/server/internal/token"
)

// These commands tune parts of memcached that do not exist here. Each checks its
// arguments as memcached does, so that a wrong script is wrong on both, and
// returns the reply.

const (
	maxLRUPercent  = 80
	maxCrawlerNap  = 1_000_000 // microseconds
	maxAutomoveWay = 2
)

func isDecimal(word []byte) (float64, bool) {
	f, err := strconv.ParseFloat(string(word), 64)
	return f, err == nil && !math.IsNaN(f)
}

func okIf(wellFormed bool, otherwise string) string {
	if wellFormed {
		return "OK"
	}
	return otherwise
}

func checkLRU(a *token.Arguments) string {
	switch word := string(a.At[1]); string(a.At[0]) {
	case "mode":
		return okIf(word == "flat" || word == "segmented", protocol.Unknown)
	case "temp_ttl":
		_, ok := token.TTL(a.At[1])
		return okIf(ok, protocol.Unknown)
	case "tune":
		hot, ok1 := token.Uint(a.At[1])
		warm, ok2 := token.Uint(a.At[2])
		hotFactor, ok3 := isDecimal(a.At[3])
		warmFactor, ok4 := isDecimal(a.At[4])
		switch {
		case !ok1 || !ok2 || !ok3 || !ok4:
		case hot > maxLRUPercent || warm > maxLRUPercent-hot:
			return "ERROR hot and warm pcts must not exceed 80"
		default:
			return okIf(hotFactor > 0 && warmFactor > 0, "ERROR hot/warm age factors must be greater than 0")
		}
	}
	return protocol.Unknown
}

func checkSlabs(a *token.Arguments) string {
	switch command := string(a.At[0]); {
	case command == "automove" && string(a.At[1]) == "ratio":
		_, ok := isDecimal(a.At[2])
		return okIf(ok, protocol.Unknown)
	case command == "automove" && a.N > 1:
		way, ok := token.Uint(a.At[1])
		if !ok {
			return protocol.BadFormat
		}
		return okIf(way <= maxAutomoveWay, protocol.Unknown)
	case command == "reassign" && (a.N == 3 || a.N == 4 && a.NoReply()):
		from, err1 := strconv.Atoi(string(a.At[1]))
		to, err2 := strconv.Atoi(string(a.At[2]))
		switch {
		case err1 != nil || err2 != nil:
			return protocol.BadFormat
		case from == to:
			return "SAME src and dst class are identical"
		}
		return "BADCLASS there are no slab classes to move memory between"
	}
	return protocol.Unknown
}

func checkCrawler(a *token.Arguments) string {
	words := a.N
	if a.NoReply() {
		words--
	}
	n, isNumber := token.Uint(a.At[1])
	switch command := string(a.At[0]); {
	case words == 1:
		return okIf(command == "enable" || command == "disable", protocol.Unknown)
	case words != 2:
	case command == "crawl":
		_, ok := parseClasses(string(a.At[1]))
		return okIf(ok, badClass)
	case command == "sleep" && isNumber:
		return okIf(n <= maxCrawlerNap, "CLIENT_ERROR sleep must be one second or less")
	case command == "sleep", command == "tocrawl":
		return okIf(isNumber, protocol.BadFormat)
	}
	return protocol.Unknown
}
