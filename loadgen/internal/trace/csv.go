package trace

import (
	"bytes"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/hetmcached/hetmcached/loadgen/internal/wire"
	"github.com/hetmcached/hetmcached/loadgen/internal/workload"
)

const (
	colTimestamp = iota
	colKey
	colKeySize
	colValueSize
	colClient
	colOperation
	colTTL
	columns

	columnList = "timestamp, key, key size, value size, client id, operation, TTL"
	delimiters = ",;\t"
)

var headings = map[string]int{
	"timestamp": colTimestamp, "time": colTimestamp, "key": colKey, "anonymizedkey": colKey,
	"keysize": colKeySize, "valuesize": colValueSize, "clientid": colClient, "client": colClient,
	"operation": colOperation, "op": colOperation, "ttl": colTTL,
}

// Commands that change a value in place become a replace, which likewise
// needs the key to exist and leaves a value that can be checked.
var operations = map[string]wire.Op{
	"get": wire.Get, "gets": wire.Get, "set": wire.Set, "cas": wire.Set, "add": wire.Add, "delete": wire.Delete,
	"replace": wire.Replace, "append": wire.Replace, "prepend": wire.Replace, "incr": wire.Replace, "decr": wire.Replace,
}

// csvParser reads rows in Twitter's format.
type csvParser struct {
	delimiter byte
	// header is the normalised header row, if there is one.
	header string
	// width is the number of fields in a row, and zero before the first.
	width    int
	position [columns]int
	fields   [][]byte
	key      []byte
}

func guessDelimiter(line []byte) (delimiter byte, fields int) {
	for _, d := range []byte(delimiters) {
		if n := len(splitFields(nil, line, d)); n > fields {
			delimiter, fields = d, n
		}
	}
	return delimiter, fields
}

func (p *csvParser) parse(line []byte) (Request, bool, error) {
	p.fields = splitFields(p.fields[:0], line, p.delimiter)
	first := p.width == 0
	if first {
		p.width, p.position = columns, [columns]int{0, 1, 2, 3, 4, 5, 6}
	}
	for n := len(p.fields); n > p.width && len(p.fields[n-1]) == 0; n-- {
		p.fields = p.fields[:n-1]
	}
	if first && !slices.ContainsFunc(p.fields, isDigits) {
		p.header = normalise(line)
		return Request{}, false, p.readHeader()
	}
	request, err := p.parseRow()
	// Files joined with cat repeat their header.
	if err != nil && p.header != "" && normalise(line) == p.header {
		return Request{}, false, nil
	}
	return request, true, err
}

func isDigits(field []byte) bool { return len(field) > 0 && len(bytes.Trim(field, "0123456789.")) == 0 }

// readHeader finds the columns by name. Names that it does not know will do
// as long as nothing contradicts the usual order.
func (p *csvParser) readHeader() error {
	usual := len(p.fields) == columns
	var named [columns]bool
	for i, field := range p.fields {
		if column, known := headings[normalise(field)]; known {
			p.position[column], named[column] = i, true
			usual = usual && column == i
		}
	}
	p.width = len(p.fields)
	for _, column := range []int{colKey, colKeySize, colValueSize, colOperation, colTTL} {
		if !usual && !named[column] {
			return fmt.Errorf("the header names no %q column; want %s", strings.Split(columnList, ", ")[column], columnList)
		}
	}
	return nil
}

func (p *csvParser) parseRow() (Request, error) {
	// Twitter's keys hold unquoted commas, so extra fields belong to the key.
	extra, at := len(p.fields)-p.width, p.position[colKey]
	if extra < 0 {
		return Request{}, fmt.Errorf("%d fields; want %d, with %s", len(p.fields), p.width, columnList)
	}
	p.key = append(p.key[:0], p.fields[at]...)
	for _, part := range p.fields[at+1:][:extra] {
		p.key = append(append(p.key, p.delimiter), part...)
	}
	fields := slices.Delete(p.fields, at+1, at+1+extra)
	field := func(column int) []byte { return fields[p.position[column]] }

	op, known := operations[string(field(colOperation))]
	if !known {
		if op, known = operations[string(bytes.ToLower(field(colOperation)))]; !known {
			return Request{}, fmt.Errorf("operation %.40q is not get, gets, set, add, replace, cas, append, prepend, delete, incr or decr", field(colOperation))
		}
	}
	keySize, err := number("key size", field(colKeySize), workload.MaxKeySize)
	if err != nil {
		return Request{}, err
	}
	valueSize, err := number("value size", field(colValueSize), workload.MaxValueSize)
	if err != nil {
		return Request{}, err
	}
	ttl, err := number("TTL", field(colTTL), math.MaxInt32)
	if err != nil {
		return Request{}, err
	}
	if err := checkKey(p.key); err != nil {
		return Request{}, err
	}
	// Anonymising shortened some keys; padding restores the memory they took.
	for len(p.key) < keySize {
		p.key = append(p.key, '~')
	}
	return Request{Op: op, Key: p.key, ValueSize: valueSize, TTL: ttl}, nil
}

func number(name string, field []byte, limit uint64) (int, error) {
	// Data-frame libraries write whole numbers as 32.0.
	n, err := strconv.ParseUint(string(bytes.TrimSuffix(field, []byte(".0"))), 10, 64)
	if err != nil || n > limit {
		return 0, fmt.Errorf("%s %.40q: want a whole number from 0 to %d, in plain digits", name, field, limit)
	}
	return int(n), nil
}
