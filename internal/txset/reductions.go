package txset

import (
	"encoding/binary"
	"fmt"
	"slices"
)

// Operator is a commutative and associative operation on signed words.
type Operator uint8

// The operators.
const (
	Add Operator = iota
	Min
	Max
)

// Apply combines two operands.
func (op Operator) Apply(a, b int64) int64 {
	switch op {
	case Add:
		return a + b
	case Min:
		return min(a, b)
	default:
		return max(a, b)
	}
}

// Reduction is an operand waiting to be folded into the word at Addr.
type Reduction struct {
	Addr    int
	Operand int64
	Op      Operator
}

// Fold updates the word in replica.
func (r Reduction) Fold(replica []byte) {
	word := replica[r.Addr : r.Addr+8]
	binary.LittleEndian.PutUint64(word, uint64(r.Op.Apply(int64(binary.LittleEndian.Uint64(word)), r.Operand)))
}

// Reductions are a transaction's reductions, in order. They stay private until
// it commits, so they read nothing and cannot be invalidated.
type Reductions []Reduction

// Add records a reduction of a word in a replica of the given size.
func (l *Reductions) Add(r Reduction, size int) {
	if r.Addr < 0 || r.Addr >= size || r.Addr%8 != 0 || r.Op > Max {
		panic(fmt.Sprintf("hetm: reduction %d at address %d: use Add, Min or Max on a multiple of 8 below %d", r.Op, r.Addr, size))
	}
	for i := len(*l) - 1; i >= 0; i-- {
		if old := &(*l)[i]; old.Addr == r.Addr {
			if old.Op != r.Op {
				break
			}
			old.Operand = r.Op.Apply(old.Operand, r.Operand)
			return
		}
	}
	*l = append(*l, r)
}

// Words is the part of a transaction that Demote needs.
type Words interface {
	Load(addr int) uint64
	Store(addr int, v uint64)
}

// Demote is called before the transaction reads or overwrites n bytes at addr.
// Reductions there become an ordinary read and write, or vanish if overwritten whole.
func (l *Reductions) Demote(tx Words, addr, n int, overwrite bool) {
	for i := 0; i < len(*l); {
		word := (*l)[i].Addr
		if word+8 <= addr || word >= addr+n {
			i++
			continue
		}
		var room [2]Reduction
		taken := room[:0]
		*l = slices.DeleteFunc(*l, func(r Reduction) bool {
			if r.Addr == word {
				taken = append(taken, r)
			}
			return r.Addr == word
		})
		if overwrite && word >= addr && word+8 <= addr+n {
			continue
		}
		v := int64(tx.Load(word))
		for _, r := range taken {
			v = r.Op.Apply(v, r.Operand)
		}
		tx.Store(word, uint64(v))
	}
}
