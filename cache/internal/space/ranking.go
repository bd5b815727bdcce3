package space

import (
	"sync/atomic"

	"github.com/hetmcached/hetmcached/internal/mem"
)

// ranking finds the block with the highest score without looking at them all.
// It is a tree for each partition, whose every node is the highest score below it.
//
// Anyone may raise a score at any time. Lowering one takes Heap.mu.
type ranking struct {
	blocks int                 // in a partition
	trees  [][][]atomic.Uint32 // by partition, then from the leaves to the root
}

const fanOut = 16

func newRanking(partitions, blocks int) ranking {
	r := ranking{blocks: blocks, trees: make([][][]atomic.Uint32, partitions)}
	for p := range r.trees {
		for n := blocks; ; n = (n + fanOut - 1) / fanOut {
			if r.trees[p] = append(r.trees[p], make([]atomic.Uint32, n)); n == 1 {
				break
			}
		}
	}
	return r
}

func (r *ranking) raise(block int, score uint32) {
	p, i := uint32(block)/uint32(r.blocks), uint32(block)%uint32(r.blocks)
	for _, level := range r.trees[p] {
		if !raiseTo(&level[i], score) {
			return
		}
		i /= fanOut
	}
}

func (r *ranking) prefetch(block int) {
	mem.PrefetchForWrite(r.trees[uint32(block)/uint32(r.blocks)][0], int(uint32(block)%uint32(r.blocks)))
}

func raiseTo(node *atomic.Uint32, score uint32) (raised bool) {
	for old := node.Load(); old < score; old = node.Load() {
		if node.CompareAndSwap(old, score) {
			return true
		}
	}
	return false
}

func (r *ranking) set(block int, score uint32) {
	tree, i := r.trees[block/r.blocks], block%r.blocks
	if tree[0][i].Swap(score) == score {
		return
	}
	for level := 1; level < len(tree); level++ {
		i /= fanOut
		_, highest := highestChild(tree[level-1], i)
		tree[level][i].Store(highest)
		// A raise that stopped here, on seeing the old score, has reached the child by now.
		_, highest = highestChild(tree[level-1], i)
		raiseTo(&tree[level][i], highest)
	}
}

func highestChild(children []atomic.Uint32, parent int) (child int, score uint32) {
	child = parent * fanOut
	for i, end := child, min(child+fanOut, len(children)); i < end; i++ {
		if s := children[i].Load(); s > score {
			child, score = i, s
		}
	}
	return child, score
}

func (r *ranking) highest(partition int) uint32 {
	tree := r.trees[partition]
	return tree[len(tree)-1][0].Load()
}

// best returns the block with the highest score, or none if that is below least,
// which is not 0. A block of the home partition that reaches least comes first.
func (r *ranking) best(home int, least uint32) int {
	p := home
	if p == none || r.highest(p) < least {
		p = 0
		for other := range r.trees {
			if r.highest(other) > r.highest(p) {
				p = other
			}
		}
	}
	tree, i, score := r.trees[p], 0, r.highest(p)
	for level := len(tree) - 2; level >= 0 && score >= least; level-- {
		i, score = highestChild(tree[level], i)
	}
	if score < least {
		return none
	}
	return p*r.blocks + i
}
