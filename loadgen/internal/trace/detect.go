package trace

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/hetmcached/hetmcached/loadgen/internal/wire"
)

const (
	// A space separates only where nothing else does.
	separators = ",;\t| "
	sampleRows = 40
)

var separatorNames = map[byte]string{',': "commas", ';': "semicolons", '\t': "tabs", '|': "bars", ' ': "spaces"}

// readText decides on a layout from the first lines.
func readText(in *lines, o Options) (layout string, next func() (Request, error), err error) {
	in.lookAhead(sampleRows)
	candidates := separators
	if len(in.ahead) > 0 {
		// Excel's way to name the separator.
		if hint, ok := bytes.CutPrefix(bytes.ToLower(bytes.Trim(in.ahead[0].text, `"`)), []byte("sep=")); ok && len(hint) > 0 {
			candidates, in.ahead = string(hint[:1]), in.ahead[1:]
		}
	}
	rows := slices.DeleteFunc(slices.Clone(in.ahead), func(l line) bool { return isComment(l.text) })
	separator, width := findSeparator(rows, candidates)
	switch forced := o.Format != "" && o.Format != Auto; {
	case len(rows) == 0:
		return "no rows", (&keyReader{in: in}).next, nil
	case o.Format == Keys, width == 1 && !forced && !o.namesColumns():
		return readKeys(in, width, separator, forced)
	}
	t := &tableReader{in: in, separator: separator, width: width}
	if layout, err = t.begin(o); err != nil && in.err != nil && !errors.Is(in.err, io.EOF) && len(rows) < 2 {
		err = in.err
	}
	return layout, t.next, err
}

// findSeparator returns what splits most rows, and the fields that most then
// have. The width is 1 if nothing does.
func findSeparator(rows []line, candidates string) (separator byte, width int) {
	separator, width = candidates[0], 1
	for _, candidate := range []byte(candidates) {
		if candidate == ' ' && width > 1 {
			break
		}
		var widths []int
		for _, row := range rows {
			fields := splitFields(nil, row.text, candidate)
			for len(fields) > 1 && len(fields[len(fields)-1]) == 0 {
				fields = fields[:len(fields)-1]
			}
			widths = append(widths, len(fields))
		}
		slices.Sort(widths)
		if len(widths) > 0 && widths[(len(widths)-1)/2] > width {
			separator, width = candidate, widths[(len(widths)-1)/2]
		}
	}
	return separator, width
}

// keyReader reads one key from each line.
type keyReader struct {
	in     *lines
	forced bool
}

func readKeys(in *lines, width int, separator byte, forced bool) (string, func() (Request, error), error) {
	r, layout := &keyReader{in, forced}, "one key a line"
	if width > 1 {
		layout += fmt.Sprintf("; WARNING: the lines have %d fields between %s, and --key-column would pick one", width, separatorNames[separator])
	}
	first := slices.IndexFunc(in.ahead, func(l line) bool { return !isComment(l.text) && !bytes.Contains(r.key(l.text), []byte(" ")) })
	if first < 0 {
		return layout, r.next, nil
	}
	layout += skipped(in.ahead[:first])
	if slices.Contains(headings[keyRole], normalise(in.ahead[first].text)) {
		first++
	}
	in.ahead = in.ahead[first:]
	return layout, r.next, nil
}

// skipped tells of the lines above the first row that are not comments.
func skipped(preamble []line) (note string) {
	for _, l := range preamble {
		if !isComment(l.text) {
			note += fmt.Sprintf("; line %d is taken for a title", l.number)
		}
	}
	return note
}

func (r *keyReader) key(text []byte) []byte {
	if !r.forced {
		text = bytes.TrimRight(text, separators) // a spreadsheet's empty columns
	}
	return unquote(text)
}

func (r *keyReader) next() (Request, error) {
	for {
		l, err := r.in.next()
		if err != nil {
			return Request{}, err
		}
		if isComment(l.text) {
			continue
		}
		key := r.key(l.text)
		// A few stray lines must not turn the table below them into a list of keys.
		if err = checkKey(key); err == nil && !r.forced && bytes.ContainsAny(key, separators) {
			if _, width := findSeparator([]line{l}, separators); width >= twitterWidth {
				err = fmt.Errorf("%.80q looks like CSV, but the lines above it do not: remove them, or give --format keys", l.text)
			}
		}
		if err != nil {
			return Request{}, r.in.blame(l, err)
		}
		return Request{Op: wire.Get, Key: key}, nil
	}
}

// normalise keeps a heading's letters and digits, in lower case, without a unit in brackets.
func normalise(heading []byte) string {
	if i := bytes.IndexAny(heading, "(["); i > 0 {
		heading = heading[:i]
	}
	return strings.Map(func(c rune) rune {
		if 'a' <= c && c <= 'z' || '0' <= c && c <= '9' || c > 0x7f {
			return c
		}
		return -1
	}, strings.ToLower(string(heading)))
}
