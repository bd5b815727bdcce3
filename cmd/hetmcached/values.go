package main

import (
	"errors"
	"fmt"
	"math"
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

func duration(target *time.Duration) value[time.Duration] {
	return value[time.Duration]{target, func(text string) (time.Duration, error) {
		d, err := time.ParseDuration(text)
		if err != nil || d < 0 {
			return 0, errors.New("use a time with its unit, such as 50us, 2ms or 1s")
		}
		return d, nil
	}, time.Duration.String}
}

func size[T int | int64](target *T, initial T) value[T] {
	*target = initial
	return value[T]{target, func(text string) (T, error) {
		n, err := parseSize(text)
		return T(n), err
	}, func(n T) string { return formatSize(int64(n)) }}
}

const sizeUnits = "kmg"

// parseSize reads bytes, or 1024-based units as k, kb or kib in either case.
func parseSize(text string) (int64, error) {
	digits, shift := strings.ToLower(strings.TrimSpace(text)), 0
	for i, unit := range sizeUnits {
		for _, tail := range []string{"", "b", "ib"} {
			if rest, ok := strings.CutSuffix(digits, string(unit)+tail); ok && shift == 0 {
				digits, shift = rest, 10*(i+1)
			}
		}
	}
	n, err := strconv.ParseInt(digits, 10, 64)
	if err != nil || n < 0 || n > math.MaxInt64>>shift {
		return 0, errors.New("use a whole number of bytes, or one with k, m or g after it")
	}
	return n << shift, nil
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
	bits, err := strconv.ParseUint(text, 8, 9)
	if err != nil {
		return errors.New("use octal permissions, such as 700 or 0660")
	}
	*m = fileMode(bits)
	return nil
}
