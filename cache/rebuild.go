package cache

import "errors"

// rebuild is a cleaner's memory for placing shards' slots afresh.
type rebuild struct {
	residents []resident
	table     []resident // the new sets of every shard in the transaction
	loads     []uint8
	first     []int // for each of those sets, the number of its first slot
	kicks     uint64
}

type resident struct {
	word uint64
	history
}

// mostKicks is how many residents one placement may displace. A shard that is
// not nearly full takes a few.
const mostKicks = 500

var errDoesNotFit = errors.New("cache: the shard's keys do not fit its new size")

// rebuild moves count shards from one shape to another, in one transaction. With
// a hash, it leaves a slot free in one of that key's sets. It reports false, and
// changes nothing, if the keys do not fit.
func (k *cleaner) rebuild(partition int, from, to shape, first, count int, forHash *uint64) bool {
	r, recency := &k.rebuilt, &k.host.recency
	err := k.do(func(t *txn) error {
		r.table, r.first = r.table[:0], r.first[:0]
		if shape(t.tx.Load(t.header(partition))) != from {
			return nil // flushed: there is nothing to do for now
		}
		for number := first; number < first+count; number++ {
			t.shard = t.layout.shard(partition, number, from.sets(number))
			r.gather(t)
			// No item is at address 0, which is a header.
			if forHash != nil {
				r.residents = append(r.residents, resident{word: slotWord(tagOf(*forHash), 0, largestItem)})
			}
			t.shard.sets = to.sets(number)
			if !r.scatter(t) {
				return errDoesNotFit
			}
		}
		if to != from {
			t.tx.Store(t.header(partition), uint64(to))
		}
		return nil
	})
	if err != nil {
		return false
	}
	for i, it := range r.table {
		if it.word != 0 {
			recency.setHistory(r.first[i/ways]+i%ways, it.history)
		}
	}
	k.moved.Add(uint64(len(r.table) * slotSize))
	return true
}

// gather lists the residents of the transaction's shard.
func (r *rebuild) gather(t *txn) {
	const ahead = 16
	view, recency := t.host.region.View(), &t.host.recency
	r.residents = r.residents[:0]
	for index := -ahead; index < t.shard.sets; index++ {
		if next := t.shard.setAddr(index + ahead); index+ahead < t.shard.sets {
			view.Prefetch(next)
			recency.prefetch(t.shard.number(next))
		}
		if index < 0 {
			continue
		}
		line, number := t.readSet(index, 0), t.shard.number(t.shard.setAddr(index))
		for way := range ways {
			if word := wayOf(line, way); word != 0 {
				r.residents = append(r.residents, resident{word, recency.history(number + way)})
			}
		}
	}
}

// scatter places the residents in the transaction's shard, and writes all its sets.
func (r *rebuild) scatter(t *txn) bool {
	s, start := &t.shard, len(r.table)
	r.table = append(r.table, make([]resident, s.sets*ways)...)
	r.loads = append(r.loads[:0], make([]uint8, s.sets)...)
	table := r.table[start:]
	for _, it := range r.residents {
		if !r.place(s, table, it) {
			return false
		}
	}
	line := t.scratch.set(0)
	for index := range s.sets {
		for way := range ways {
			it := &table[index*ways+way]
			if itemAddr(it.word) == 0 {
				it.word = 0
			}
			le.PutUint64(line[way*slotSize:], it.word)
		}
		t.tx.Write(s.setAddr(index), line[:])
		r.first = append(r.first, s.number(s.setAddr(index)))
	}
	return true
}

// place is cuckoo hashing's random walk, begun as findVacancy begins.
func (r *rebuild) place(s *shard, table []resident, it resident) bool {
	tag := it.word >> slotTagShift
	index := s.firstIndex(tag)
	if other := s.secondIndex(tag); r.loads[index] >= firstSetLoad && r.loads[other] < r.loads[index] {
		index = other
	}
	for range mostKicks {
		set := table[index*ways:][:ways]
		if load := r.loads[index]; load < ways {
			set[load] = it
			r.loads[index]++
			return true
		}
		r.kicks = r.kicks*6364136223846793005 + 1
		way := int(r.kicks >> 61)
		for w := range set {
			if r.loads[s.otherIndex(set[w].word>>slotTagShift, index)] < ways {
				way = w
				break
			}
		}
		it, set[way] = set[way], it
		index = s.otherIndex(it.word>>slotTagShift, index)
	}
	return false
}
