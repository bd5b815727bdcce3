package server

import (
	"strconv"
	"strings"
	"time"

	"github.com/hetmcached/hetmcached/server/internal/sizeclass"
)

const (
	// classSample is how many items are looked at to tell what each class holds.
	classSample = 256 << 10
	// slabPage is the unit in which memcached gives memory to a class.
	slabPage = 1 << 20
)

func (s *Server) census(now *snapshot) *sizeclass.Census {
	return sizeclass.Count(s.cache.Items(false), now.cache.Items, classSample)
}

// The cache counts events as a whole, not by class. So class 1 has all of them
// and the rest have none, which keeps a sum over the classes true and each counter rising.
func eventsOf(class int, events []statistic) []statistic {
	if class == 1 {
		return events
	}
	none := make([]statistic, len(events))
	for i, e := range events {
		none[i].name = e.name
	}
	return none
}

// zeros is for what memcached counts and never happens here.
func zeros(names string) (list []statistic) {
	for name := range strings.FieldsSeq(names) {
		list = append(list, statistic{name, 0})
	}
	return list
}

// reportItems lists the classes that have anything to show. As under memcached's
// "lru mode flat", every item is cold.
func (s *Server) reportItems(emit emitter) {
	now := s.snapshot()
	events := []statistic{
		{"evicted", now.counter("evictions")},
		{"evicted_nonzero", now.counter("evicted_nonzero")},
		{"evicted_time", uint64(now.cache.EvictedIdle / time.Second)},
		{"evicted_unfetched", now.counter("evicted_unfetched")},
		{"outofmemory", now.counter("store_no_memory")},
		{"reclaimed", now.counter("reclaimed")},
		{"expired_unfetched", now.counter("expired_unfetched")},
		{"hits_to_cold", now.counter("get_hits")},
	}
	lost := now.counter("evictions")+now.counter("store_no_memory")+now.counter("reclaimed") > 0
	for class, held := range s.census(now) {
		if held.Items == 0 && (class != 1 || !lost) {
			continue
		}
		prefix := "items:" + strconv.Itoa(class) + ":"
		emit.numbers(prefix, []statistic{
			{"number", held.Items}, {"number_cold", held.Items}, {"age", uint64(held.Age / time.Second)}, {"mem_requested", held.Bytes},
		})
		emit.numbers(prefix, eventsOf(class, events))
		emit.numbers(prefix, zeros(`number_hot number_warm age_hot age_warm tailrepairs evicted_active crawler_reclaimed
			crawler_items_checked lrutail_reflocked moves_to_cold moves_to_warm moves_within_lru hits_to_hot hits_to_warm hits_to_temp`))
	}
}

// reportSlabs gives each class just the chunks that its items take, since no memory is set aside for one.
func (s *Server) reportSlabs(emit emitter) {
	now := s.snapshot()
	var events []statistic
	for name := range strings.FieldsSeq("get_hits cmd_set delete_hits incr_hits decr_hits cas_hits cas_badval touch_hits") {
		events = append(events, statistic{name, now.counter(name)})
	}
	var active uint64
	for class, held := range s.census(now) {
		if held.Items == 0 && (class != 1 || now.cache.Items == 0) {
			continue
		}
		prefix, chunk := strconv.Itoa(class)+":", uint64(sizeclass.Chunk(class))
		emit.numbers(prefix, []statistic{
			{"chunk_size", chunk},
			{"chunks_per_page", slabPage / chunk},
			{"total_pages", (held.Bytes + slabPage - 1) / slabPage},
			{"total_chunks", held.Items},
			{"used_chunks", held.Items},
			{"free_chunks", 0},
			{"free_chunks_end", 0},
		})
		emit.numbers(prefix, eventsOf(class, events))
		active++
	}
	emit.number("active_slabs", active)
	emit.number("total_malloced", now.cache.ArenaBytes)
}
