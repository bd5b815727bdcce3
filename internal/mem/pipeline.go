package mem

// Pipeline staggers prefetching over a list of operations, so that memory works
// on later ones while the processor runs this one. An operation has up to three
// steps, each of which may read what the step before it asked for.
//
// The zero value is at the start of a list.
type Pipeline struct {
	next [3]int // the operation that each step comes to next
	more uint64 // by operation, modulo 64: it wants another step
}

// burst is how many operations take a step together.
const burst = 16

// Advance is called before running operation i of n. It flushes what the steps put in h.
func (p *Pipeline) Advance(i, n int, h *Hints, step func(op, step int) (more bool)) {
	if i >= p.next[2] {
		p.advance(i, n, h, step)
	}
}

func (p *Pipeline) advance(i, n int, h *Hints, step func(op, step int) (more bool)) {
	for s := range p.next {
		for end := min(n, i+burst*(len(p.next)-s)); p.next[s] < end; p.next[s]++ {
			op := p.next[s]
			bit := uint64(1) << (op % 64)
			if s == 0 {
				p.more |= bit
			}
			if p.more&bit != 0 && !step(op, s) {
				p.more &^= bit
			}
		}
		h.Flush()
	}
}
