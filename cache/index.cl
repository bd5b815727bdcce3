// The cache's items, index and arenas in OpenCL C. Each function does what its
// namesake in Go does on a device; opencl.go supplies the constants.

#if WAYS != 8 || SLOT_SIZE != 8
#error "a set is searched as one ulong8"
#endif

#define GET32(b, at) as_uint(vload4(0, (b) + (at)))
#define GET64(b, at) as_ulong(vload8(0, (b) + (at)))
#define PUT32(b, at, v) vstore4(as_uchar4((uint)(v)), 0, (b) + (at))
#define PUT64(b, at, v) vstore8(as_uchar8((ulong)(v)), 0, (b) + (at))

typedef struct {
    ulong cas;
    uint expiry, flags, marks, key_len, value_len;
} cache_item;

typedef union {
    ulong8 all;
    ulong way[WAYS];
} cache_set;

// cache_txn is one operation: its input, what it has found, and its result.
typedef struct {
    hetm_tx *tx;
    global const uchar *in, *key;
    uint key_len, kind, modifiers, now;

    uint partition, tag;
    uint set_index[2];
    cache_set sets[2]; // both are read after a miss

    bool found;
    cache_item item;
    uint item_slot; // slots are counted within the partition
    ulong item_addr, value_addr;

    uchar out[OUT_LONG];
    bool returns_value;
} cache_txn;

bool cache_long_value(const cache_item *it) { return it->value_len >= 1u << (32 - SHAPE_LENGTH_SHIFT); }

uint cache_footprint(const cache_item *it) {
    uint head = ITEM_HEAD_MIN + (it->flags != 0 ? 4 : 0) + (cache_long_value(it) ? 4 : 0);
    return (head + it->key_len + it->value_len + ITEM_ALIGN - 1) & ~(ITEM_ALIGN - 1);
}

// cache_decode returns the header's length.
uint cache_decode(cache_item *it, const uchar *b) {
    uint shape = GET32(b, ITEM_SHAPE), n = ITEM_HEAD_MIN;
    *it = (cache_item){GET64(b, 0), GET32(b, ITEM_EXPIRY), 0, shape & SHAPE_MARKS, shape & 0xff, shape >> SHAPE_LENGTH_SHIFT};
    if (shape & SHAPE_HAS_FLAGS) {
        it->flags = GET32(b, n);
        n += 4;
    }
    if (shape & SHAPE_HAS_LENGTH) {
        it->value_len = GET32(b, n);
        n += 4;
    }
    return n;
}

// cache_write_header returns the address after it.
ulong cache_write_header(cache_txn *t, ulong addr, const cache_item *it) {
    uchar b[ITEM_HEAD_MAX];
    uint shape = it->key_len | it->marks, n = ITEM_HEAD_MIN;
    if (it->flags != 0) {
        shape |= SHAPE_HAS_FLAGS;
        PUT32(b, n, it->flags);
        n += 4;
    }
    if (cache_long_value(it)) {
        shape |= SHAPE_HAS_LENGTH;
        PUT32(b, n, it->value_len);
        n += 4;
    } else {
        shape |= it->value_len << SHAPE_LENGTH_SHIFT;
    }
    PUT64(b, 0, it->cas);
    PUT32(b, ITEM_EXPIRY, it->expiry);
    PUT32(b, ITEM_SHAPE, shape);
    hetm_write(t->tx, addr, b, n);
    return addr + n;
}

ulong cache_header(const cache_txn *t) { return (ulong)t->partition * PARTITION_SIZE; }
ulong cache_slot_addr(const cache_txn *t, uint slot) { return cache_header(t) + HEADER_SIZE + (ulong)slot * SLOT_SIZE; }
uint cache_slot_number(const cache_txn *t, uint slot) { return t->partition * SETS * WAYS + slot; }

uint cache_other_set(uint index, uint tag) {
    uint sum = mul_hi(tag * (uint)TAG_MIXER, (uint)SETS);
    return sum >= index ? sum - index : sum + SETS - index;
}

void cache_locate(cache_txn *t, ulong hash) {
    t->partition = PARTITIONS == 1 ? 0 : hash >> PARTITION_SHIFT % 64;
    t->tag = hash >> HASH_TAG_SHIFT & 0xffff;
    t->set_index[0] = mul_hi((uint)hash, (uint)SETS);
    t->set_index[1] = cache_other_set(t->set_index[0], t->tag);
}

void cache_read_set(cache_txn *t, uint index, cache_set *s) {
    hetm_read(t->tx, cache_slot_addr(t, index * WAYS), (uchar *)s, SET_SIZE);
}

// cache_ways turns a comparison of all the ways at once into a bit for each.
#define cache_ways(comparison) cache_join(convert_uchar8((comparison) & (long8)(1, 2, 4, 8, 16, 32, 64, 128)))

uint cache_join(uchar8 bits) { return as_ulong(bits) * 0x0101010101010101UL >> 56; }
uint cache_first_way(uint ways) { return popcount(~ways & (ways - 1)); }
uint cache_free_ways(const cache_set *s) { return cache_ways(s->all == (ulong8)0); }

// cache_read_entry reads the item that a slot points to, and reports whether it has the key.
bool cache_read_entry(cache_txn *t, ulong word) {
    uchar b[LONGEST_START];
    uint span = (word >> SLOT_SIZE_SHIFT & SLOT_SIZE_LARGE) * ITEM_ALIGN;
    t->item_addr = (word & SLOT_ADDR_MASK) * ITEM_ALIGN;
    hetm_read(t->tx, t->item_addr, b, min(span, ITEM_HEAD_MAX + t->key_len));
    uint head = cache_decode(&t->item, b), differs = 0;
    if (t->item.key_len != t->key_len) return false;
    for (uint i = 0; i < t->key_len; i++) differs |= b[head + i] ^ t->key[i];
    t->value_addr = t->item_addr + head + t->key_len;
    return !differs;
}

__attribute__((noinline)) bool cache_find(cache_txn *t) {
    for (uint which = 0; which < 2; which++) {
        cache_set *s = &t->sets[which];
        cache_read_set(t, t->set_index[which], s);
        uint tagged = cache_ways(s->all >> SLOT_TAG_SHIFT == (ulong8)t->tag) & ~cache_free_ways(s);
        for (; tagged != 0; tagged &= tagged - 1) {
            uint way = cache_first_way(tagged);
            t->item_slot = t->set_index[which] * WAYS + way;
            if (cache_read_entry(t, s->way[way])) return true;
        }
    }
    return false;
}

void cache_count_live(cache_txn *t, ulong addr, long n) {
    hetm_reduce(t->tx, addr / PARTITION_SIZE * PARTITION_SIZE + HEADER_LIVE, HETM_ADD, n);
}

void cache_unlink(cache_txn *t) {
    hetm_store(t->tx, cache_slot_addr(t, t->item_slot), 0);
    hetm_reduce(t->tx, cache_header(t) + HEADER_ITEMS, HETM_ADD, -1);
    cache_count_live(t, t->item_addr, -(long)cache_footprint(&t->item));
}

typedef struct {
    uint slot, move_to;
    ulong resident; // 0 if the slot is free
} cache_vacancy;

// cache_find_vacancy reports false if an item must be evicted.
bool cache_find_vacancy(cache_txn *t, cache_vacancy *v) {
    uint first = cache_free_ways(&t->sets[0]), second = cache_free_ways(&t->sets[1]);
    if (WAYS - popcount(first) >= FIRST_SET_LOAD && popcount(second) > popcount(first)) {
        v->slot = t->set_index[1] * WAYS + cache_first_way(second);
        return true;
    }
    if (first != 0) {
        v->slot = t->set_index[0] * WAYS + cache_first_way(first);
        return true;
    }
    for (uint i = 0; i < 2 * WAYS; i++) {
        ulong word = t->sets[i / WAYS].way[i % WAYS];
        uint index = t->set_index[i / WAYS], other = cache_other_set(index, word >> SLOT_TAG_SHIFT);
        cache_set s;
        cache_read_set(t, other, &s);
        uint ways = cache_free_ways(&s);
        if (ways != 0) {
            *v = (cache_vacancy){index * WAYS + i % WAYS, other * WAYS + cache_first_way(ways), word};
            return true;
        }
    }
    return false;
}

// cache_push takes room for an item in place of the found one, or else for a new
// key. It returns the address, or 0 if the partition must be cleaned first.
ulong cache_push(cache_txn *t, long size) {
    long ring[HEADER_RING_SIZE / 8];
    long *head = &ring[HEADER_HEAD / 8], *end = &ring[HEADER_END / 8];
    long *live = &ring[HEADER_LIVE / 8], *items = &ring[HEADER_ITEMS / 8];
    hetm_read(t->tx, cache_header(t), (uchar *)ring, HEADER_RING_SIZE);
    long tail = ring[HEADER_TAIL / 8], room = *end != 0 ? tail - *head : max(ARENA_SIZE - *head, tail);
    *items += !t->found;
    if (*items > MAX_ITEMS || room < size) return 0;
    if (*end == 0 && *head + size > ARENA_SIZE) {
        *end = *head;
        *head = 0;
    }
    *head += size;
    *live += size;
    if (t->found && t->item_addr - cache_header(t) < PARTITION_SIZE) {
        *live -= cache_footprint(&t->item);
    } else if (t->found) {
        cache_count_live(t, t->item_addr, -(long)cache_footprint(&t->item));
    }
    hetm_write(t->tx, cache_header(t), (const uchar *)ring, HEADER_RING_SIZE);
    return cache_header(t) + ARENA_OFFSET + *head - size;
}
