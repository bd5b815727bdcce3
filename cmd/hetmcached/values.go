package main

import (
	"errors"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

// value is a flag whose text is checked as it is parsed.
type value[T comparable] struct {
	target *T
	parse  func(string) (T, error)
	format func(T) string
}

func (v value[T]) Type() string { return "value" }

func (v value[T]) Set(text string) (err error) {
	*v.target, err = v.parse(text)
	return err
}

// String is empty for the zero value, so that --help shows no default for it.
func (v value[T]) String() string {
	var zero T
	if *v.target == zero {
		return ""
	}
	return v.format(*v.target)
}

// number is a decimal in a range: unlike pflag's own, it does not read 064 as octal.
func number(target *int, initial, least, most int) value[int] {
	*target = initial
	return value[int]{target, func(text string) (int, error) { return parseNumber(text, least, most) }, strconv.Itoa}
}

func parseNumber(text string, least, most int) (int, error) {
	n, err := strconv.Atoi(strings.TrimSpace(text))
	if err != nil || n < least || n > most {
		return 0, fmt.Errorf("use a whole number from %d to %d", least, most)
	}
	return n, nil
}

// count is a number for which 0 picks the default.
func count(target *int) value[int] { return number(target, 0, 0, math.MaxInt32) }

func choice[T ~string](target *T, initial T, options ...T) value[T] {
	*target = initial
	return value[T]{target, func(text string) (T, error) {
		if !slices.Contains(options, T(text)) {
			return "", fmt.Errorf("use one of %s", strings.Trim(fmt.Sprintf("%q", options), "[]"))
		}
		return T(text), nil
	}, func(option T) string { return string(option) }}
}

// path refuses the empty string, so that an unset shell variable after -Y
// cannot quietly turn authentication off.
func path(target *string) value[string] {
	return value[string]{target, func(text string) (string, error) {
		if text == "" {
			return "", errors.New("name a file")
		}
		return text, nil
	}, func(text string) string { return text }}
}

// character keeps the first byte, as memcached does.
func character(target *byte) value[byte] {
	return value[byte]{target, func(text string) (byte, error) {
		if text == "" {
			return 0, errors.New("give a character")
		}
		return text[0], nil
	}, func(b byte) string { return string([]byte{b}) }}
}

func duration(target *time.Duration) value[time.Duration] {
	return value[time.Duration]{target, parseDuration, time.Duration.String}
}

// parseDuration adds days to the units of package time.
func parseDuration(text string) (time.Duration, error) {
	text, scale := strings.TrimSpace(text), time.Duration(1)
	if days, ok := strings.CutSuffix(text, "d"); ok && decimal.MatchString(days) {
		text, scale = days+"h", 24
	}
	d, err := time.ParseDuration(text)
	if err != nil || d < 0 || d > math.MaxInt64/scale {
		return 0, errors.New("use a time with its unit, such as 50us, 2ms, 1s, 15m, 1h or 7d")
	}
	return d * scale, nil
}

// parseSwitch reads the value of an option that is on when it has none.
func parseSwitch(text string) (bool, error) {
	switch strings.ToLower(text) {
	case "", "1", "yes", "true", "on":
		return true, nil
	case "0", "no", "false", "off":
		return false, nil
	}
	return false, errors.New("use no value, 1 or 0")
}

// megabytes is a number of MiB, or a size with its unit. memcached drops the unit,
// and so reads 2g as 2 MiB.
func megabytes(target *int, initial, least, most int) value[int] {
	*target = initial
	return value[int]{target, func(text string) (int, error) {
		if text = strings.TrimSpace(text); decimal.MatchString(text) {
			text += "m"
		}
		bytes, err := parseSize(text)
		if err != nil || bytes/mib < int64(least) || bytes/mib > int64(most) {
			return 0, fmt.Errorf("use a whole number of MiB from %d to %d, or a size such as 200m or 2g", least, most)
		}
		return int(bytes / mib), nil
	}, strconv.Itoa}
}

// thousands is a number that may end in k, for 1,000.
func thousands(target *int, initial, least, most int) value[int] {
	v := number(target, initial, least, most)
	v.parse = func(text string) (int, error) {
		if digits, ok := strings.CutSuffix(strings.ToLower(text), "k"); ok {
			text = digits + "000"
		}
		return parseNumber(text, least, most)
	}
	return v
}

func size[T int | int64](target *T, initial T) value[T] {
	*target = initial
	return value[T]{target, func(text string) (T, error) {
		n, err := parseSize(text)
		return T(n), err
	}, func(n T) string { return formatSize(int64(n)) }}
}

const sizeUnits = "kmg"

var (
	decimal      = regexp.MustCompile(`^\d+(\.\d+)?$`)
	sizeWithUnit = regexp.MustCompile(`^\+?(\d+(?:\.\d+)?) ?(?:([kmg])i?)?b?$`)
)

// parseSize reads bytes, or 1024-based units as k, kb, ki or kib in either case.
func parseSize(text string) (int64, error) {
	if parts := sizeWithUnit.FindStringSubmatch(strings.ToLower(strings.TrimSpace(text))); parts != nil {
		n, _ := strconv.ParseFloat(parts[1], 64)
		if parts[2] != "" {
			n = math.Floor(math.Ldexp(n, 10*(1+strings.Index(sizeUnits, parts[2]))))
		}
		// Whole numbers are exact up to here.
		if n < 1<<53 && n == math.Floor(n) {
			return int64(n), nil
		}
	}
	return 0, errors.New("use a whole number of bytes, or a number with k, m or g after it")
}

func formatSize(n int64) string {
	unit := ""
	for i := 0; i < len(sizeUnits) && n != 0 && n%1024 == 0; i++ {
		n, unit = n/1024, sizeUnits[i:i+1]
	}
	return strconv.FormatInt(n, 10) + unit
}

// fileMode is permission bits, written in octal.
type fileMode uint32

func (m *fileMode) Type() string   { return "mode" }
func (m *fileMode) String() string { return strconv.FormatUint(uint64(*m), 8) }

func (m *fileMode) Set(text string) error {
	bits, err := strconv.ParseUint(strings.TrimSpace(text), 8, 12)
	if err != nil {
		return errors.New("use octal permissions, such as 700 or 0660")
	}
	*m = fileMode(bits & 0o777) // the rest mean nothing on a socket
	return nil
}
