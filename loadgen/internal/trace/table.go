package trace

import (
	"bytes"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"

	"github.com/hetmcached/hetmcached/loadgen/internal/wire"
	"github.com/hetmcached/hetmcached/loadgen/internal/workload"
)

type operation struct {
	op     wire.Op
	change Change
}

var operations = map[string]operation{
	"get": {op: wire.Get}, "gets": {op: wire.Get}, "read": {op: wire.Get},
	"set": {op: wire.Set}, "cas": {op: wire.Set}, "write": {op: wire.Set},
	"add": {op: wire.Add}, "replace": {op: wire.Replace}, "delete": {op: wire.Delete},
	"append": {wire.Replace, Extend}, "prepend": {wire.Replace, Extend}, "incr": {wire.Replace, Count}, "decr": {wire.Replace, Count},
}

func findOperation(field []byte) (operation, bool) {
	o, known := operations[string(field)]
	if !known {
		o, known = operations[string(bytes.ToLower(field))]
	}
	return o, known
}

// tableReader reads rows of fields.
type tableReader struct {
	in        *lines
	separator byte
	width     int
	header    [][]byte // nil if there is none
	column    [roles]int
	// isARC makes a row's repeats go to the keys that follow its own.
	isARC bool
	// guessed is set while no row has borne out that the columns are Twitter's.
	guessed bool

	fields  [][]byte
	key     []byte
	request Request
	repeats int // of request, still to come
	block   int
}

func (t *tableReader) next() (Request, error) {
	for t.repeats == 0 {
		l, err := t.in.next()
		if err != nil {
			return Request{}, err
		}
		t.fields = splitFields(t.fields[:0], l.text, t.separator)
		// A row may start with a key such as #tag, but not with "# ".
		if isComment(l.text) && (t.column[keyRole] != 0 || len(t.fields[0]) == 1 || len(t.fields) != t.width || checkKey(t.fields[0]) != nil) || t.isHeader() {
			continue
		}
		if err := t.parse(); err != nil {
			if t.repeats = 0; t.guessed {
				err = fmt.Errorf("%w; if these are not Twitter's columns, give --key-column NUMBER", err)
			}
			return Request{}, t.in.blame(l, err)
		}
		t.guessed = false
	}
	if t.repeats--; t.isARC {
		t.key = strconv.AppendInt(t.key[:0], int64(t.block), 10)
		t.request.Key, t.block = t.key, t.block+1
	}
	return t.request, nil
}

// isHeader is for files joined with cat, which repeat theirs.
func (t *tableReader) isHeader() bool {
	return t.header != nil && len(t.fields) >= t.width && slices.EqualFunc(t.fields[:t.width], t.header, bytes.Equal)
}

// rounded is how a spreadsheet saves a long number.
var rounded = regexp.MustCompile(`^\d[.,]\d+E\+\d+$`)

func (t *tableReader) parse() (err error) {
	for n := len(t.fields); n > t.width && len(t.fields[n-1]) == 0; n-- {
		t.fields = t.fields[:n-1]
	}
	// Twitter's keys hold unquoted commas, so there extra fields belong to the key.
	extra, at := len(t.fields)-t.width, t.column[keyRole]
	if extra < 0 || extra > 0 && t.column[keySizeRole] == absent {
		return fmt.Errorf("%d fields, where the rows above have %d", len(t.fields), t.width)
	}
	t.key = append(t.key[:0], t.fields[at]...)
	for _, part := range t.fields[at+1:][:extra] {
		t.key = append(append(t.key, t.separator), part...)
	}
	t.fields = slices.Delete(t.fields, at+1, at+1+extra)

	r := Request{Op: wire.Get, Sized: len(t.field(sizeRole)) > 0, MayChange: t.column[operationRole] != absent}
	if r.MayChange {
		o, known := findOperation(t.field(operationRole))
		if r.Op, r.Change = o.op, o.change; !known {
			return fmt.Errorf("operation %.40q is not get, gets, read, set, cas, write, add, replace, append, prepend, delete, incr or decr", t.field(operationRole))
		}
	}
	number := func(role int, limit uint64) int {
		// Data-frame libraries write whole numbers as 32.0.
		digits := bytes.TrimSuffix(t.field(role), []byte(".0"))
		if len(digits) == 0 {
			return 0
		}
		n, parseErr := strconv.ParseUint(string(digits), 10, 64)
		if (parseErr != nil || n > limit) && err == nil {
			err = fmt.Errorf("%s %.40q: want a whole number from 0 to %d, in plain digits", roleNames[role], t.field(role), limit)
		}
		return int(min(n, limit))
	}
	keySize := number(keySizeRole, workload.MaxKeySize)
	r.ValueSize, r.TTL, t.repeats = number(sizeRole, workload.MaxValueSize), number(ttlRole, math.MaxInt32), 1
	if len(t.field(repeatRole)) > 0 {
		t.repeats = number(repeatRole, 1<<24)
	}
	if t.isARC {
		t.block = number(keyRole, 1<<62)
	}
	if err != nil {
		return err
	}
	if bytes.IndexByte(t.key, '+') > 0 && rounded.Match(t.key) {
		return fmt.Errorf("key %q has been rounded by a spreadsheet: save the column as text", t.key)
	}
	if err := checkKey(t.key); err != nil {
		return err
	}
	// Anonymising shortened some keys; padding restores the memory they took.
	for ; len(t.key) < keySize; r.Padding++ {
		t.key = append(t.key, '~')
	}
	r.Key = t.key
	t.request = r
	return nil
}

func (t *tableReader) field(role int) []byte {
	if t.column[role] == absent {
		return nil
	}
	return t.fields[t.column[role]]
}
