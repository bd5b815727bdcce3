package devices_test

import (
	"encoding/binary"
	"errors"
	"slices"

	"github.com/hetmcached/hetmcached/hetm"
)

var le = binary.LittleEndian

// The suite has one kernel, which interprets its input: the length of the output,
// and then steps.
type step struct {
	op      uint64
	addr    int
	operand int64
}

const (
	opLoad      = iota // output the word
	opStore            // store the operand
	opIncrement        // output the word, and store it plus the operand
	opRead             // output operand bytes
	opFill             // write operand bytes, each the low byte of addr plus its index
	opAbort
	opRefuse
	opReduce // plus the hetm.Reduction
)

func load(addr int) step               { return step{opLoad, addr, 0} }
func store(addr int, v int64) step     { return step{opStore, addr, v} }
func increment(addr int, v int64) step { return step{opIncrement, addr, v} }
func read(addr, n int) step            { return step{opRead, addr, int64(n)} }
func fill(addr, n int) step            { return step{opFill, addr, int64(n)} }
func reduce(addr int, op hetm.Reduction, v int64) step {
	return step{opReduce + uint64(op), addr, v}
}

var abort, refuse = step{op: opAbort}, step{op: opRefuse}

func encode(dst []byte, steps []step) []byte {
	var output int64
	for _, s := range steps {
		switch s.op {
		case opLoad, opIncrement:
			output += 8
		case opRead:
			output += s.operand
		}
	}
	dst = le.AppendUint64(dst, uint64(output))
	for _, s := range steps {
		dst = le.AppendUint64(le.AppendUint64(dst, s.op|uint64(s.addr)<<8), uint64(s.operand))
	}
	return dst
}

var errAborted = errors.New("aborted")

func interpret(tx hetm.Tx, in, out []byte) ([]byte, error) {
	for in = in[8:]; len(in) > 0; in = in[16:] {
		addr, operand := int(le.Uint64(in)>>8), le.Uint64(in[8:])
		switch op := in[0]; op {
		case opLoad:
			out = le.AppendUint64(out, tx.Load(addr))
		case opStore:
			tx.Store(addr, operand)
		case opIncrement:
			v := tx.Load(addr)
			tx.Store(addr, v+operand)
			out = le.AppendUint64(out, v)
		case opRead:
			at := len(out)
			out = slices.Grow(out, int(operand))[:at+int(operand)]
			tx.Read(addr, out[at:])
		case opFill:
			b := make([]byte, operand)
			for i := range b {
				b[i] = byte(addr + i)
			}
			tx.Write(addr, b)
		case opAbort:
			return out, errAborted
		case opRefuse:
			return out, hetm.ErrCapacity
		default:
			tx.Reduce(addr, hetm.Reduction(op-opReduce), int64(operand))
		}
	}
	return out, nil
}

const interpretSource = `
enum { LOAD, STORE, INCREMENT, READ, FILL, ABORT, REFUSE, REDUCE };

ulong word_at(global const uchar *p) { return as_ulong(vload8(0, p)); }

int interpret(hetm_tx *tx, global const uchar *in, uint len) {
    global uchar *out = hetm_output(tx, word_at(in));
    if (!out) return HETM_CAPACITY;
    for (uint at = 8; at < len; at += 16) {
        ulong addr = word_at(in + at) >> 8, operand = word_at(in + at + 8), v;
        uchar piece[200];
        switch (in[at]) {
        case LOAD:
        case INCREMENT:
            v = hetm_load(tx, addr);
            if (in[at] == INCREMENT) hetm_store(tx, addr, v + operand);
            vstore8(as_uchar8(v), 0, out);
            out += 8;
            break;
        case STORE:
            hetm_write_global(tx, addr, in + at + 8, 8);
            break;
        case READ:
            hetm_read_global(tx, addr, out, operand);
            out += operand;
            break;
        case FILL:
            for (uint n; operand > 0 && !hetm_failed(tx); addr += n, operand -= n) {
                n = min(operand, (ulong)sizeof piece);
                for (uint i = 0; i < n; i++) piece[i] = addr + i;
                hetm_write(tx, addr, piece, n);
            }
            break;
        case ABORT:
            return HETM_ABORT;
        case REFUSE:
            return HETM_CAPACITY;
        default:
            hetm_reduce(tx, addr, in[at] - REDUCE, operand);
        }
    }
    return HETM_COMMIT;
}
`

// kernels has the interpreter, and one that no device can run.
var kernels = []*hetm.Kernel{{Func: interpret, Source: interpretSource, Name: "interpret"}, {}}

const formless = 1
