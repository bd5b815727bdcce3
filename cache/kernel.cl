// The cache's operations in OpenCL C. Their output and their writes are those of
// runKernel, byte for byte. Each returns a status.

// NEEDS_CPU is the status of what only the host can do: find room or a slot, draw
// a newer CAS value, or work on pages.
#define NEEDS_CPU 0

#define HAS(t, modifier) (((t)->modifiers & (modifier)) != 0)

uint cache_deadline(const cache_txn *t, uint field) {
    uint ttl = GET32(t->in, field);
    return ttl == 0 ? NEVER : ttl <= MAX_RELATIVE ? t->now + ttl : ttl;
}

int cache_left(const cache_txn *t, uint expiry) {
    return expiry == NEVER ? -1 : (int)min(sub_sat(expiry, t->now), (uint)INT_MAX);
}

bool cache_cas_differs(const cache_txn *t) { return HAS(t, MOD_COMPARE_CAS) && GET64(t->in, IN_CAS) != t->item.cas; }

bool cache_next_cas(const cache_txn *t, cache_item *it) {
    it->cas = GET64(t->in, IN_NEXT_CAS);
    return HAS(t, MOD_SET_CAS) || !t->found || it->cas > t->item.cas;
}

void cache_trace(cache_txn *t, ulong slot, uint use) {
    PUT64(t->out, OUT_SLOT, cache_slot_number(t, slot));
    t->out[OUT_USE] = use;
}

uint cache_report(cache_txn *t, const cache_item *it, uint size, uint old_expiry) {
    PUT64(t->out, OUT_CAS, it->cas);
    PUT32(t->out, OUT_FLAGS, it->flags);
    PUT32(t->out, OUT_SIZE, size);
    PUT32(t->out, OUT_TTL, cache_left(t, it->expiry));
    PUT32(t->out, OUT_OLD_TTL, cache_left(t, old_expiry));
    return STATUS_OK;
}

// Where the body of an item about to be written comes from.
typedef enum {
    CACHE_INPUT,  // the operation's value
    CACHE_FOUND,  // the found item
    CACHE_DIGITS, // private memory
} cache_contents;

void cache_copy_found(cache_txn *t, ulong to) {
    uchar b[64];
    for (uint done = 0, n; done < t->item.body_len && !hetm_failed(t->tx); done += n) {
        n = min(t->item.body_len - done, (uint)sizeof b);
        hetm_read(t->tx, t->body_addr + done, b, n);
        hetm_write(t->tx, to + done, b, n);
    }
}

// cache_place takes it->body_len to be set. The room comes with the input, so
// inserts share no word.
__attribute__((noinline)) uint cache_place(cache_txn *t, cache_item *it, cache_contents from, const uchar *digits) {
    it->key_len = t->key_len;
    it->bits |= ALWAYS_TIMED ? HEAD_TIMED : 0;
    uint footprint = cache_footprint(it);
    cache_vacancy v = {t->slot, 0, 0};
    ulong addr = cache_item_addr(t->word);
    if (!t->found || footprint != cache_item_span(t->word) || cache_paged(it) != cache_paged(&t->item)) {
        if (!t->found && !cache_find_vacancy(t, &v)) return NEEDS_CPU;
        if (footprint > GET32(t->in, IN_ROOM_SIZE) || GET32(t->in, IN_ROOM_GENERATION) != t->generation) return NEEDS_CPU;
        addr = GET64(t->in, IN_ROOM);
        PUT32(t->out, OUT_PLACED, footprint);
        if (t->found) PUT64(t->out, OUT_UNLINKED, t->word);
        if (v.resident != 0) {
            hetm_store(t->tx, v.move_to, v.resident);
            PUT64(t->out, OUT_MOVED_TO, 1 + cache_slot_number(t, v.move_to));
        }
        hetm_store(t->tx, v.slot, (ulong)t->tag << SLOT_TAG_SHIFT | (ulong)(footprint / ITEM_ALIGN - 1) << SLOT_SIZE_SHIFT | addr / ITEM_ALIGN);
    }

    // The input's value follows its key, as an item's does.
    addr = cache_write_header(t, addr, it);
    hetm_write_global(t->tx, addr, t->key, t->key_len + (from == CACHE_INPUT ? it->body_len : 0));
    if (from == CACHE_DIGITS) hetm_write(t->tx, addr + t->key_len, digits, it->body_len);
    if (from == CACHE_FOUND) cache_copy_found(t, addr + t->key_len);

    if (t->found && !cache_paged(it)) PUT64(t->out, OUT_DROPPED, t->ref);
    cache_trace(t, v.slot, t->found ? USE_OVERWRITTEN : USE_INSERTED);
    return cache_report(t, it, from == CACHE_FOUND ? t->size : it->body_len, t->found ? t->item.expiry : it->expiry);
}

uint cache_put(cache_txn *t, cache_item *it, cache_contents from, const uchar *digits) {
    if (!cache_next_cas(t, it) || it->body_len > MAX_INLINE) return NEEDS_CPU;
    it->bits &= ~HEAD_PAGED;
    return cache_place(t, it, from, digits);
}

uint cache_rewrite(cache_txn *t, cache_item *it) {
    if (cache_head_len(it) == cache_head_len(&t->item)) {
        cache_write_header(t, cache_item_addr(t->word), it);
        return cache_report(t, it, t->size, t->item.expiry);
    }
    uint use = t->out[OUT_USE], status = cache_place(t, it, CACHE_FOUND, 0);
    t->out[OUT_USE] = use;
    return status;
}

uint cache_vivify(cache_txn *t, cache_item *it, cache_contents from, const uchar *digits) {
    it->expiry = cache_deadline(t, IN_VIVIFY);
    t->out[OUT_MARKS] |= MARK_CREATED;
    return cache_put(t, it, from, digits);
}

cache_item cache_touched(cache_txn *t) {
    cache_item it = t->item;
    if (HAS(t, MOD_UPDATE_TTL)) it.expiry = cache_deadline(t, IN_EXPIRY);
    uint expiry = HAS(t, MOD_TOUCH_FIRST) ? it.expiry : t->item.expiry;
    bool stale = HAS(t, MOD_CLAIM) && (it.bits & HEAD_STALE);
    bool ending = HAS(t, MOD_RECACHE) && expiry != NEVER && expiry < cache_deadline(t, IN_RECACHE);
    if (!(it.bits & HEAD_WON) && (stale || ending)) {
        it.bits |= HEAD_WON;
        t->out[OUT_MARKS] |= MARK_WON;
    }
    return it;
}

uint cache_get(cache_txn *t) {
    if (!t->found) {
        if (!HAS(t, MOD_VIVIFY)) return STATUS_NOT_FOUND;
        cache_item it = {.bits = HEAD_WON};
        uint status = cache_vivify(t, &it, CACHE_INPUT, 0);
        t->out[OUT_MARKS] |= MARK_WON;
        if (!HAS(t, MOD_NO_BUMP)) t->out[OUT_USE] = USE_VIVIFIED;
        return status;
    }
    if (HAS(t, MOD_COMPARE_CAS) && !cache_cas_differs(t)) {
        t->out[OUT_MARKS] |= MARK_UNCHANGED;
    } else if (!HAS(t, MOD_OMIT_VALUE)) {
        if (cache_paged(&t->item)) return NEEDS_CPU;
        t->returns_value = true;
    }
    if (t->item.bits & HEAD_STALE) t->out[OUT_MARKS] |= MARK_STALE;
    if (t->item.bits & HEAD_WON) t->out[OUT_MARKS] |= MARK_ALREADY_WON;
    cache_trace(t, t->slot, HAS(t, MOD_NO_BUMP) ? USE_PEEKED : USE_FETCHED);
    if (HAS(t, MOD_UPDATE_TTL | MOD_RECACHE | MOD_CLAIM)) {
        cache_item it = cache_touched(t);
        if (it.bits != t->item.bits || it.expiry != t->item.expiry) return cache_rewrite(t, &it);
    }
    return cache_report(t, &t->item, t->size, t->item.expiry);
}

uint cache_store(cache_txn *t) {
    cache_item it = {.expiry = cache_deadline(t, IN_EXPIRY), .flags = GET32(t->in, IN_FLAGS), .body_len = GET32(t->in, IN_VALUE_LEN)};
    if (it.body_len > MAX_VALUE) return STATUS_TOO_LARGE;
    if (t->kind == KIND_ADD) {
        if (t->found) {
            cache_trace(t, t->slot, USE_BUMPED);
            return STATUS_NOT_STORED;
        }
    } else if (!t->found) {
        if (HAS(t, MOD_COMPARE_CAS)) return STATUS_NOT_FOUND;
        if (t->kind == KIND_REPLACE) return STATUS_NOT_STORED;
    } else if (cache_cas_differs(t)) {
        if (!HAS(t, MOD_INVALIDATE) || GET64(t->in, IN_CAS) > t->item.cas) return STATUS_EXISTS;
        it.expiry = t->item.expiry;
        it.bits = (t->item.bits & HEAD_MARKS) | HEAD_STALE;
    }
    return cache_put(t, &it, CACHE_INPUT, 0);
}

uint cache_delete(cache_txn *t) {
    if (!t->found) return STATUS_NOT_FOUND;
    if (cache_cas_differs(t)) return STATUS_EXISTS;
    if (!HAS(t, MOD_INVALIDATE | MOD_DROP_VALUE)) {
        cache_unlink(t);
        cache_item nothing = {.expiry = NEVER};
        return cache_report(t, &nothing, t->size, NEVER);
    }
    cache_item it = t->item;
    if (HAS(t, MOD_DROP_VALUE) && HAS(t, MOD_FRESH)) it = (cache_item){.expiry = NEVER, .flags = GET32(t->in, IN_FLAGS)};
    if (HAS(t, MOD_UPDATE_TTL)) it.expiry = cache_deadline(t, IN_EXPIRY);
    if (HAS(t, MOD_INVALIDATE)) it.bits = (it.bits & HEAD_FORM) | HEAD_STALE;
    if (HAS(t, MOD_DROP_VALUE)) {
        it.body_len = 0;
        return cache_put(t, &it, CACHE_INPUT, 0);
    }
    return cache_next_cas(t, &it) ? cache_rewrite(t, &it) : NEEDS_CPU;
}

bool cache_space(uchar c) { return c == ' ' || (c >= '\t' && c <= '\r'); }

bool cache_parse_number(const uchar *b, uint len, ulong *n) {
    uint i = 0;
    while (i < len && cache_space(b[i])) i++;
    if (i < len && b[i] == '+') i++;
    uint first = i;
    for (*n = 0; i < len && b[i] >= '0' && b[i] <= '9'; i++) {
        ulong digit = b[i] - '0';
        if (*n > (ULONG_MAX - digit) / 10) return false;
        *n = *n * 10 + digit;
    }
    return i > first && (i == len || cache_space(b[i]) || b[i] == 0);
}

// cache_format_number pads with spaces to a least width, and returns the length.
uint cache_format_number(uchar *b, ulong n, uint width) {
    uint len = 1;
    for (ulong rest = n / 10; rest > 0; rest /= 10) len++;
    for (uint i = len; i > 0; n /= 10) b[--i] = '0' + n % 10;
    for (; len < width; len++) b[len] = ' ';
    return len;
}

uint cache_count(cache_txn *t) {
    uchar digits[KERNEL_NUMBER];
    ulong n = GET64(t->in, IN_INITIAL), delta = GET64(t->in, IN_DELTA);
    if (!t->found) {
        if (!HAS(t, MOD_VIVIFY)) return STATUS_NOT_FOUND;
        cache_item it = {.body_len = cache_format_number(digits, n, 0)};
        PUT64(t->out, OUT_NUMBER, n);
        return cache_vivify(t, &it, CACHE_DIGITS, digits);
    }
    cache_item it = t->item;
    if (cache_cas_differs(t)) return STATUS_EXISTS;
    if (t->size > KERNEL_NUMBER || cache_paged(&it)) return NEEDS_CPU;
    hetm_read(t->tx, t->body_addr, digits, t->size);
    if (!cache_parse_number(digits, t->size, &n)) return STATUS_NOT_NUMBER;
    n = t->kind == KIND_INCR ? n + delta : n - min(n, delta);
    it.body_len = cache_format_number(digits, n, t->size);
    if (HAS(t, MOD_UPDATE_TTL)) it.expiry = cache_deadline(t, IN_EXPIRY);
    PUT64(t->out, OUT_NUMBER, n);
    uint status = cache_put(t, &it, CACHE_DIGITS, digits);
    t->out[OUT_USE] = USE_COUNTED;
    return status;
}

uint cache_operate(cache_txn *t) {
    if (t->key_len == 0 || t->key_len > MAX_KEY_LEN) return STATUS_BAD_KEY;
    // The host sends neither of these.
    if (t->kind == KIND_APPEND || t->kind == KIND_PREPEND || HAS(t, MOD_RESTORING)) return NEEDS_CPU;
    cache_locate(t, GET64(t->in, IN_HASH));
    t->found = cache_find(t);
    if (t->found && t->item.expiry != NEVER && t->item.expiry <= t->now) {
        cache_unlink(t);
        cache_trace(t, t->slot, USE_UNUSED);
        t->out[OUT_MARKS] = MARK_EXPIRED;
        t->found = cache_find(t);
    }
    switch (t->kind) {
    case KIND_GET: return cache_get(t);
    case KIND_DELETE: return cache_delete(t);
    case KIND_INCR:
    case KIND_DECR: return cache_count(t);
    default: return cache_store(t);
    }
}

int cache_run(hetm_tx *tx, global const uchar *in, uint len) {
    cache_txn t;
    t.tx = tx;
    t.in = in;
    t.now = GET32(in, IN_NOW);
    t.kind = in[IN_KIND];
    t.key_len = in[IN_KEY_LEN];
    t.modifiers = in[IN_MODIFIERS] | in[IN_MODIFIERS + 1] << 8;
    bool plain_get = t.kind == KIND_GET && !HAS(&t, ~(MOD_OMIT_VALUE | MOD_NO_BUMP | MOD_CLAIM));
    t.key = in + (plain_get ? IN_SHORT : IN_LONG);
    t.generation = t.slot = t.word = t.body_addr = 0;
    t.returns_value = false;
    for (uint i = 0; i < OUT_LONG; i += 4) PUT32(t.out, i, 0);

    uint status = t.out[OUT_STATUS] = cache_operate(&t);
    if (status == NEEDS_CPU) return HETM_CAPACITY;
    PUT32(t.out, OUT_ECHO, GET32(in, IN_HASH));
    PUT32(t.out, OUT_GENERATION, t.generation);
    uint head = t.out[OUT_CHANGED] ? OUT_LONG : status == STATUS_OK ? OUT_HIT : OUT_SHORT;
    uint value_len = t.returns_value ? t.size : 0;
    global uchar *out = hetm_output(tx, head + value_len);
    if (!out) return HETM_CAPACITY;
    for (uint i = 0; i < head; i += 4) PUT32(out, i, GET32(t.out, i));
    hetm_read_global(tx, t.body_addr, out + head, value_len);
    return HETM_COMMIT;
}
