package trace

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/hetmcached/hetmcached/loadgen/internal/wire"
	"github.com/hetmcached/hetmcached/loadgen/internal/workload"
)

// Format is the layout of a trace.
type Format string

// Auto tells the others apart by a trace's first lines.
const (
	Auto    Format = "auto"
	Keys    Format = "keys"
	Table   Format = "table"
	Twitter Format = "twitter"
	ARC     Format = "arc"
	Oracle  Format = "oracle"
)

// Options says what cannot be detected. The zero value detects everything.
type Options struct {
	Format Format
	// Each column is a name in the header, or a number from 1.
	KeyColumn, SizeColumn, OperationColumn, TTLColumn string
}

func (o Options) columns() [roles]string {
	return [roles]string{keyRole: o.KeyColumn, sizeRole: o.SizeColumn, operationRole: o.OperationColumn, ttlRole: o.TTLColumn}
}

func (o Options) namesColumns() bool { return o.columns() != [roles]string{} }

// Validate reports what is wrong, by its flag's name.
func (o Options) Validate() error {
	switch {
	case !slices.Contains([]Format{"", Auto, Keys, Table, Twitter, ARC, Oracle}, o.Format):
		return fmt.Errorf("--format %q: choose auto, keys, table, twitter, arc or oracle", o.Format)
	case o.namesColumns() && o.Format != "" && o.Format != Auto && o.Format != Table:
		return fmt.Errorf("--format %s has fixed columns: leave it out, or leave out --key-column and the like", o.Format)
	}
	return nil
}

// Change is what a request does to a value in place.
type Change uint8

// Extend is append or prepend, and Count is incr or decr.
const (
	Extend Change = iota + 1
	Count
)

// Request is one row of a trace.
type Request struct {
	// Op is Replace if Change is set.
	Op     wire.Op
	Change Change
	// Key is valid until the next row is read. Its last Padding bytes only make up its size.
	Key     []byte
	Padding int
	// ValueSize is zero where the trace gives none. For Extend it is what is added.
	ValueSize int
	// Sized says that the trace gives a size. A get of size 0 missed when it was recorded.
	Sized bool
	// TTL is in seconds.
	TTL int
	// MayChange says that the trace has operations, so a later row may change this key.
	MayChange bool
}

// Reader streams a trace.
type Reader struct {
	// Layout says how the trace is being read, for a user to check.
	Layout string

	next    func() (Request, error)
	release func()
}

// NewReader reads enough of a trace to know its layout. Close the Reader when done.
func NewReader(source io.Reader, o Options) (*Reader, error) {
	if err := o.Validate(); err != nil {
		return nil, err
	}
	plain, release, err := decompress(source)
	if err != nil {
		return nil, err
	}
	r, in := &Reader{release: release}, bufio.NewReader(plain)
	start, err := in.Peek(16 * recordSize)
	if err != nil && !errors.Is(err, io.EOF) {
		// Peek reports an error once, so it is kept for when the rows before it are read.
		in = bufio.NewReader(io.MultiReader(io.LimitReader(in, int64(len(start))), failing{err}))
	}
	if o.Format == Oracle || (o.Format == "" || o.Format == Auto) && !o.namesColumns() && areRecords(start) {
		r.Layout, r.next = "libCacheSim's oracleGeneral records", (&recordReader{in: in}).next
		return r, nil
	}
	if r.Layout, r.next, err = readText(newLines(in), o); err != nil {
		release()
		return nil, err
	}
	return r, nil
}

type failing struct{ err error }

func (f failing) Read([]byte) (int, error) { return 0, f.err }

// Close frees the decompressor. It does not close the source.
func (r *Reader) Close() { r.release() }

// Next returns the next request, io.EOF at the end, or an error that names
// the line or the record.
func (r *Reader) Next() (Request, error) { return r.next() }

func checkKey(key []byte) error {
	if len(key) == 0 || len(key) > workload.MaxKeySize {
		return fmt.Errorf("key %.80q has %d bytes; the protocol allows 1 to %d", key, len(key), workload.MaxKeySize)
	}
	for _, c := range key {
		if c <= ' ' || c == 0x7f {
			return fmt.Errorf("key %.80q holds a space or a control character, which the protocol forbids", key)
		}
	}
	return nil
}
