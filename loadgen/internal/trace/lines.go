package trace

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"regexp"
)

const maxLine = 64 << 10

// lines yields the lines that are not blank, trimmed, and can look ahead.
type lines struct {
	scanner *bufio.Scanner
	scanned int
	ahead   []line
	err     error // comes after ahead
}

type line struct {
	text   []byte
	number int
}

func newLines(in io.Reader) *lines {
	l := &lines{scanner: bufio.NewScanner(decodeText(in))}
	l.scanner.Buffer(make([]byte, maxLine), maxLine)
	l.scanner.Split(splitLines)
	return l
}

func (l *lines) scan() (line, error) {
	for l.err == nil && l.scanner.Scan() {
		l.scanned++
		// Joining files with cat leaves byte-order marks in the middle.
		text := bytes.TrimPrefix(l.scanner.Bytes(), []byte("\ufeff"))
		// Spreadsheets write an empty row as its separators.
		if len(bytes.Trim(text, separators+`"`)) == 0 {
			continue
		}
		if bytes.IndexByte(text, 0) < 0 {
			// A tab at the start follows an empty field.
			return line{bytes.TrimLeft(bytes.TrimRight(text, " "), " "), l.scanned}, nil
		}
		l.err = fmt.Errorf("line %d: holds a NUL byte: a trace is oracleGeneral records, or text in UTF-8 or in UTF-16 with a byte-order mark", l.scanned)
	}
	switch err := l.scanner.Err(); {
	case l.err != nil:
	case errors.Is(err, bufio.ErrTooLong):
		l.err = fmt.Errorf("line %d: longer than %d bytes; a trace has one request per line", l.scanned+1, maxLine)
	case err != nil:
		l.err = fmt.Errorf("line %d: %w", l.scanned+1, err)
	default:
		l.err = io.EOF
	}
	return line{}, l.err
}

// lookAhead reads until so many lines that are not comments are ahead.
func (l *lines) lookAhead(rows int) {
	const mostLines = 10_000
	for rows > 0 && len(l.ahead) < mostLines {
		next, err := l.scan()
		if err != nil {
			return
		}
		if l.ahead = append(l.ahead, line{bytes.Clone(next.text), next.number}); !isComment(next.text) {
			rows--
		}
	}
}

// next returns a line that is valid until the next call.
func (l *lines) next() (line, error) {
	if len(l.ahead) == 0 {
		return l.scan()
	}
	first := l.ahead[0]
	l.ahead = l.ahead[1:]
	return first, nil
}

// blame names the line in an error, unless the input broke off inside it.
func (l *lines) blame(at line, err error) error {
	if broken := l.scanner.Err(); broken != nil && at.number == l.scanned {
		err = broken
	}
	return fmt.Errorf("line %d: %w", at.number, err)
}

var cellError = regexp.MustCompile(`^(N/A|[A-Z]{3,5}(/0)?[!?])`)

// isComment leaves alone a key such as #tag, and a row that starts with a spreadsheet's error.
func isComment(text []byte) bool {
	rest, marked := bytes.CutPrefix(bytes.TrimPrefix(text, []byte(`"`)), []byte("#"))
	return marked && !cellError.Match(rest) && (len(rest) == 0 || bytes.ContainsAny(rest[:1], "#!-=") || bytes.Contains(rest, []byte(" ")))
}
