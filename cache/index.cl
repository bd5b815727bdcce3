// The cache's items and index in OpenCL C. Each function does what its namesake
// in Go does on a device; opencl.go supplies the constants.

#if WAYS != 8 || SLOT_SIZE != 8
#error "a set is searched as one ulong8"
#endif

#define GET32(b, at) as_uint(vload4(0, (b) + (at)))
#define GET64(b, at) as_ulong(vload8(0, (b) + (at)))
#define PUT32(b, at, v) vstore4(as_uchar4((uint)(v)), 0, (b) + (at))
#define PUT64(b, at, v) vstore8(as_uchar8((ulong)(v)), 0, (b) + (at))

typedef struct {
    ulong cas;
    uint expiry, flags, bits, key_len, body_len;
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

    uint partition, generation, tag;
    ulong first_set; // the address of the shard's set 0
    uint set_count, set_index[2];
    cache_set sets[2]; // both are read after a miss

    bool found;
    cache_item item;
    ulong slot, word, body_addr;
    ulong ref; // if the item is paged
    uint size; // of its value

    uchar out[OUT_LONG];
    bool returns_value;
} cache_txn;

bool cache_paged(const cache_item *it) { return it->bits & HEAD_PAGED; }
bool cache_timed(const cache_item *it) { return (it->bits & HEAD_TIMED) || it->expiry != NEVER; }

uint cache_head_len(const cache_item *it) {
    return ITEM_HEAD_MIN + (cache_timed(it) ? 4 : 0) + (it->flags != 0 ? 4 : 0) + (it->cas >> HEAD_CAS_BITS != 0 ? 4 : 0);
}

uint cache_footprint(const cache_item *it) {
    return (cache_head_len(it) + it->key_len + it->body_len + ITEM_ALIGN - 1) & ~(ITEM_ALIGN - 1);
}

ulong cache_item_addr(ulong word) { return (word & SLOT_ADDR_MASK) * ITEM_ALIGN; }
uint cache_item_span(ulong word) { return ((word >> SLOT_SIZE_SHIFT & SLOT_SIZE_MASK) + 1) * ITEM_ALIGN; }

// cache_decode returns the header's length.
uint cache_decode(cache_item *it, const uchar *b) {
    ulong head = GET64(b, 0);
    uint n = ITEM_HEAD_MIN;
    *it = (cache_item){head >> HEAD_CAS_SHIFT, NEVER, 0, head & (HEAD_MARKS | HEAD_FORM), head & 0xff, head >> HEAD_BODY_SHIFT & HEAD_BODY_MASK};
    if (head & HEAD_TIMED) {
        it->expiry = GET32(b, n);
        n += 4;
    }
    if (head & HEAD_HAS_FLAGS) {
        it->flags = GET32(b, n);
        n += 4;
    }
    if (head & HEAD_WIDE_CAS) {
        it->cas |= (ulong)GET32(b, n) << HEAD_CAS_BITS;
        n += 4;
    }
    return n;
}

// cache_write_header tells the host of the item too, and returns the address of its key.
ulong cache_write_header(cache_txn *t, ulong addr, const cache_item *it) {
    uchar b[ITEM_HEAD_MAX];
    ulong head = it->cas << HEAD_CAS_SHIFT | (ulong)it->body_len << HEAD_BODY_SHIFT | it->bits | it->key_len;
    uint n = ITEM_HEAD_MIN;
    if (cache_timed(it)) {
        head |= HEAD_TIMED;
        PUT32(b, n, it->expiry);
        n += 4;
    }
    if (it->flags != 0) {
        head |= HEAD_HAS_FLAGS;
        PUT32(b, n, it->flags);
        n += 4;
    }
    if (it->cas >> HEAD_CAS_BITS != 0) {
        head |= HEAD_WIDE_CAS;
        PUT32(b, n, it->cas >> HEAD_CAS_BITS);
        n += 4;
    }
    PUT64(b, 0, head);
    hetm_write(t->tx, addr, b, n);
    t->out[OUT_CHANGED] = 1;
    PUT64(t->out, OUT_ADDR, addr);
    PUT32(t->out, OUT_EXPIRY, it->expiry);
    return addr + n;
}

ulong cache_index(const cache_txn *t) { return (ulong)t->partition * (PARTITION_SIZE + HEADER_SIZE) + HEADER_SIZE; }
ulong cache_slot_addr(const cache_txn *t, uint index, uint way) { return t->first_set + (ulong)index * SHARDS * SET_SIZE + way * SLOT_SIZE; }
ulong cache_slot_number(const cache_txn *t, ulong slot) { return (ulong)t->partition * PARTITION_SLOTS + (slot - cache_index(t)) / SLOT_SIZE; }

uint cache_first_index(const cache_txn *t, uint tag) { return tag * t->set_count >> TAG_BITS; }
uint cache_second_index(const cache_txn *t, uint tag) { return mul_hi(tag * (uint)TAG_MIXER, t->set_count); }

void cache_locate(cache_txn *t, ulong hash) {
    uint shard = mul_hi((uint)hash, (uint)SHARDS);
    t->partition = hash >> PARTITION_SHIFT;
    ulong shape = hetm_load(t->tx, cache_index(t) - HEADER_SIZE);
    bool wide = shard < (shape >> SHAPE_CURSOR_SHIFT & SHAPE_CURSOR_MASK);
    t->generation = shape >> SHAPE_GENERATION_SHIFT;
    t->set_count = shape >> (wide ? SHAPE_WIDE_SHIFT : 0) & SHAPE_SETS_MASK;
    t->first_set = cache_index(t) + shard * SET_SIZE;
    t->tag = hash >> HASH_TAG_SHIFT & ((1 << TAG_BITS) - 1);
    t->set_index[0] = cache_first_index(t, t->tag);
    t->set_index[1] = cache_second_index(t, t->tag);
}

void cache_read_set(cache_txn *t, uint index, cache_set *s) { hetm_read(t->tx, cache_slot_addr(t, index, 0), (uchar *)s, SET_SIZE); }

// cache_ways turns a comparison of all the ways at once into a bit for each.
#define cache_ways(comparison) cache_join(convert_uchar8((comparison) & (long8)(1, 2, 4, 8, 16, 32, 64, 128)))

uint cache_join(uchar8 bits) { return as_ulong(bits) * 0x0101010101010101UL >> 56; }
uint cache_first_way(uint ways) { return popcount(~ways & (ways - 1)); }
uint cache_free_ways(const cache_set *s) { return cache_ways(s->all == (ulong8)0); }

// cache_read_entry reads the item that a slot points to, and reports whether it has the key.
bool cache_read_entry(cache_txn *t, ulong word) {
    uchar b[ITEM_HEAD_MAX + MAX_KEY_LEN + WINDOW_SIZE];
    hetm_read(t->tx, cache_item_addr(word), b, min(cache_item_span(word), ITEM_HEAD_MAX + t->key_len + WINDOW_SIZE));
    uint head = cache_decode(&t->item, b), differs = 0, body = head + t->key_len;
    if (t->item.key_len != t->key_len) return false;
    for (uint i = 0; i < t->key_len; i++) differs |= b[head + i] ^ t->key[i];
    t->word = word;
    t->body_addr = cache_item_addr(word) + body;
    t->size = cache_paged(&t->item) ? GET32(b, body + WINDOW_SIZE - 4) : t->item.body_len;
    t->ref = cache_paged(&t->item) ? GET64(b, body) : 0;
    return !differs;
}

__attribute__((noinline)) bool cache_find(cache_txn *t) {
    for (uint which = 0; which < 2 && t->set_count > 0; which++) {
        cache_set *s = &t->sets[which];
        cache_read_set(t, t->set_index[which], s);
        uint tagged = cache_ways(s->all >> SLOT_TAG_SHIFT == (ulong8)t->tag) & ~cache_free_ways(s);
        for (; tagged != 0; tagged &= tagged - 1) {
            uint way = cache_first_way(tagged);
            t->slot = cache_slot_addr(t, t->set_index[which], way);
            if (cache_read_entry(t, s->way[way])) return true;
        }
    }
    return false;
}

void cache_unlink(cache_txn *t) {
    hetm_store(t->tx, t->slot, 0);
    t->out[OUT_CHANGED] = 1;
    PUT64(t->out, OUT_UNLINKED, t->word);
    PUT64(t->out, OUT_DROPPED, t->ref);
}

typedef struct {
    ulong slot, move_to;
    ulong resident; // 0 if the slot is free
} cache_vacancy;

// cache_find_vacancy reports false if the shard must grow, or an item be evicted.
bool cache_find_vacancy(cache_txn *t, cache_vacancy *v) {
    if (t->set_count == 0) return false;
    uint first = cache_free_ways(&t->sets[0]), second = cache_free_ways(&t->sets[1]);
    if (WAYS - popcount(first) >= FIRST_SET_LOAD && popcount(second) > popcount(first)) {
        v->slot = cache_slot_addr(t, t->set_index[1], cache_first_way(second));
        return true;
    }
    if (first != 0) {
        v->slot = cache_slot_addr(t, t->set_index[0], cache_first_way(first));
        return true;
    }
    for (uint i = 0; i < 2 * WAYS; i++) {
        ulong word = t->sets[i / WAYS].way[i % WAYS];
        uint tag = word >> SLOT_TAG_SHIFT, index = t->set_index[i / WAYS];
        uint other = cache_first_index(t, tag) + cache_second_index(t, tag) - index;
        cache_set s;
        cache_read_set(t, other, &s);
        uint ways = cache_free_ways(&s);
        if (ways != 0) {
            *v = (cache_vacancy){cache_slot_addr(t, index, i % WAYS), cache_slot_addr(t, other, cache_first_way(ways)), word};
            return true;
        }
    }
    return false;
}
