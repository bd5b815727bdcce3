package hetm

import (
	"errors"
	"fmt"

	"github.com/hetmcached/hetmcached/internal/txset"
)

// LineSize is the unit, in bytes, in which writes are locked and logged.
const LineSize = 1 << txset.LineShift

// Tx is a running transaction, on either side. Addresses are offsets into the
// region, and words are little-endian. Everything a transaction reads belongs
// to one state that a serial run could produce. An address out of range panics.
//
// A transaction commits by returning nil. Any other error undoes its writes.
// A Tx is good only inside the function that it was passed to; used when its
// worker or kernel thread is running none, it panics.
type Tx interface {
	Load(addr int) uint64
	Store(addr int, v uint64)
	Read(addr int, dst []byte)
	Write(addr int, src []byte)
	// Reduce folds v into the signed word at addr, a multiple of 8, without
	// reading it. Reductions with one operator never conflict with each other,
	// on one side or across the two. A read of the word does.
	Reduce(addr int, op Reduction, v int64)
}

// Reduction is an operator for [Tx.Reduce].
type Reduction uint8

// The reductions. Add wraps around.
const (
	Add = Reduction(txset.Add)
	Min = Reduction(txset.Min)
	Max = Reduction(txset.Max)
)

// String returns the name of the constant.
func (op Reduction) String() string {
	if op > Max {
		return fmt.Sprintf("Reduction(%d)", uint8(op))
	}
	return [...]string{Add: "Add", Min: "Min", Max: "Max"}[op]
}

// Errors with which a transaction steers its own execution. They are compared
// by identity, so return them unwrapped.
var (
	// ErrAgain commits a CPU transaction and runs its function once more, so
	// that long work can go in short steps.
	ErrAgain = errors.New("hetm: commit, then run again")
	// ErrStop undoes a CPU transaction and ends [Worker.Run] before it.
	ErrStop = errors.New("hetm: stop before this transaction")
	// ErrCapacity undoes a kernel's call as something the device cannot do.
	ErrCapacity = errors.New("hetm: beyond the device's capacity")
)
