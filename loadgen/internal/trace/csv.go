package trace

import (
	"bytes"
	"fmt"
	"math"
	"slices"
	"strconv"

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
	header  string
	started bool
	fields  [][]byte
	key     []byte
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
	for n := len(p.fields); n > columns && len(p.fields[n-1]) == 0; n-- {
		p.fields = p.fields[:n-1]
	}
	if !p.started {
		p.started = true
		if !bytes.ContainsAny(line, "0123456789") {
			p.header = normalise(line)
			return Request{}, false, checkHeader(p.fields)
		}
	}
	request, err := p.parseRow()
	// Files joined with cat repeat their header.
	if err != nil && p.header != "" && normalise(line) == p.header {
		return Request{}, false, nil
	}
	return request, true, err
}

// checkHeader refuses a header that shows the columns to be in another order.
func checkHeader(fields [][]byte) error {
	if len(fields) != columns {
		return fmt.Errorf("the header has %d columns; want %d: %s", len(fields), columns, columnList)
	}
	for i, field := range fields {
		if want, known := headings[normalise(field)]; known && want != i {
			return fmt.Errorf("column %d is %q; want the order %s", i+1, field, columnList)
		}
	}
	return nil
}

func (p *csvParser) parseRow() (Request, error) {
	// Twitter's keys hold unquoted commas, so extra fields belong to the key.
	extra := len(p.fields) - columns
	if extra < 0 {
		return Request{}, fmt.Errorf("%d fields; want %d: %s", len(p.fields), columns, columnList)
	}
	p.key = append(p.key[:0], p.fields[colKey]...)
	for _, part := range p.fields[colKey+1:][:extra] {
		p.key = append(append(p.key, p.delimiter), part...)
	}
	row := slices.Delete(p.fields, colKey+1, colKey+1+extra)

	op, known := operations[string(row[colOperation])]
	if !known {
		if op, known = operations[string(bytes.ToLower(row[colOperation]))]; !known {
			return Request{}, fmt.Errorf("operation %.40q is not get, gets, set, add, replace, cas, append, prepend, delete, incr or decr", row[colOperation])
		}
	}
	keySize, err := number("key size", row[colKeySize], workload.MaxKeySize)
	if err != nil {
		return Request{}, err
	}
	valueSize, err := number("value size", row[colValueSize], workload.MaxValueSize)
	if err != nil {
		return Request{}, err
	}
	ttl, err := number("TTL", row[colTTL], math.MaxInt32)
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
