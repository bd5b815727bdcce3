// The cache's operations in OpenCL C. Their output and their writes are those of
// runKernel, byte for byte. Each returns a status.

// NEEDS_CPU is the status of what only the host can do: evict, clean an arena,
// draw a newer CAS value, or return a value too large for the bus.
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

void cache_trace(cache_txn *t, uint slot, uint use) {
    PUT32(t->out, OUT_SLOT, cache_slot_number(t, slot));
    t->out[OUT_USE] = use;
}

uint cache_report(cache_txn *t, const cache_item *it, uint old_expiry) {
    PUT64(t->out, OUT_CAS, it->cas);
    PUT32(t->out, OUT_FLAGS, it->flags);
    PUT32(t->out, OUT_SIZE, it->value_len);
    PUT32(t->out, OUT_TTL, cache_left(t, it->expiry));
    PUT32(t->out, OUT_OLD_TTL, cache_left(t, old_expiry));
    return STATUS_OK;
}

// Where the value of an item about to be written comes from.
typedef enum {
    CACHE_INPUT,         // the operation's
    CACHE_AFTER_FOUND,   // the operation's, after the found item's
    CACHE_BEFORE_FOUND,  // the operation's, before the found item's
    CACHE_DIGITS,        // private memory
} cache_contents;

void cache_copy_found(cache_txn *t, ulong to) {
    uchar b[64];
    for (uint done = 0, n; done < t->item.value_len && !hetm_failed(t->tx); done += n) {
        n = min(t->item.value_len - done, (uint)sizeof b);
        hetm_read(t->tx, t->value_addr + done, b, n);
        hetm_write(t->tx, to + done, b, n);
    }
}

// cache_put takes it->value_len to be that of the new bytes.
__attribute__((noinline)) uint cache_put(cache_txn *t, cache_item *it, cache_contents from, const uchar *digits) {
    uint n = it->value_len;
    bool keeps = from == CACHE_AFTER_FOUND || from == CACHE_BEFORE_FOUND;
    it->key_len = t->key_len;
    it->value_len += keeps ? t->item.value_len : 0;
    if (!cache_next_cas(t, it)) return NEEDS_CPU;

    uint size = cache_footprint(it);
    cache_vacancy v = {t->item_slot, 0, 0};
    ulong addr = t->item_addr;
    if (!t->found || keeps || size != cache_footprint(&t->item)) {
        if (!t->found && !cache_find_vacancy(t, &v)) return NEEDS_CPU;
        if ((addr = cache_push(t, size)) == 0) return NEEDS_CPU;
        if (v.resident != 0) {
            hetm_store(t->tx, cache_slot_addr(t, v.move_to), v.resident);
            t->out[OUT_MOVED] = 1;
            PUT32(t->out, OUT_MOVED_TO, cache_slot_number(t, v.move_to));
        }
        ulong span = min(size / ITEM_ALIGN, (uint)SLOT_SIZE_LARGE);
        hetm_store(t->tx, cache_slot_addr(t, v.slot), (ulong)t->tag << SLOT_TAG_SHIFT | span << SLOT_SIZE_SHIFT | addr / ITEM_ALIGN);
    }

    // The input's value follows its key, as an item's does.
    addr = cache_write_header(t, addr, it);
    hetm_write_global(t->tx, addr, t->key, t->key_len + (from == CACHE_INPUT || from == CACHE_BEFORE_FOUND ? n : 0));
    addr += t->key_len;
    if (from == CACHE_DIGITS) hetm_write(t->tx, addr, digits, n);
    if (from == CACHE_AFTER_FOUND) hetm_write_global(t->tx, addr + t->item.value_len, t->key + t->key_len, n);
    if (keeps) cache_copy_found(t, from == CACHE_BEFORE_FOUND ? addr + n : addr);

    cache_trace(t, v.slot, t->found ? USE_OVERWRITTEN : USE_INSERTED);
    return cache_report(t, it, t->found ? t->item.expiry : it->expiry);
}

uint cache_vivify(cache_txn *t, cache_item *it, cache_contents from, const uchar *digits) {
    it->expiry = cache_deadline(t, IN_VIVIFY);
    t->out[OUT_MARKS] |= MARK_CREATED;
    return cache_put(t, it, from, digits);
}

void cache_touch(cache_txn *t) {
    cache_item *e = &t->item, before = *e;
    bool stale = HAS(t, MOD_CLAIM) && (e->marks & SHAPE_STALE);
    bool ending = HAS(t, MOD_RECACHE) && e->expiry != NEVER && e->expiry < cache_deadline(t, IN_RECACHE);
    if (!(e->marks & SHAPE_WON) && (stale || ending)) {
        e->marks |= SHAPE_WON;
        t->out[OUT_MARKS] |= MARK_WON;
    }
    if (HAS(t, MOD_UPDATE_TTL)) e->expiry = cache_deadline(t, IN_EXPIRY);
    if (e->marks != before.marks || e->expiry != before.expiry) cache_write_header(t, t->item_addr, e);
}

uint cache_get(cache_txn *t) {
    if (!t->found) {
        if (!HAS(t, MOD_VIVIFY)) return STATUS_NOT_FOUND;
        cache_item it = {.marks = SHAPE_WON};
        uint status = cache_vivify(t, &it, CACHE_INPUT, 0);
        t->out[OUT_MARKS] |= MARK_WON;
        if (!HAS(t, MOD_NO_BUMP)) t->out[OUT_USE] = USE_VIVIFIED;
        return status;
    }
    if (HAS(t, MOD_COMPARE_CAS) && !cache_cas_differs(t)) {
        t->out[OUT_MARKS] |= MARK_UNCHANGED;
    } else if (!HAS(t, MOD_OMIT_VALUE)) {
        if (t->item.value_len > MAX_KERNEL_VALUE) return NEEDS_CPU;
        t->returns_value = true;
    }
    if (t->item.marks & SHAPE_STALE) t->out[OUT_MARKS] |= MARK_STALE;
    if (t->item.marks & SHAPE_WON) t->out[OUT_MARKS] |= MARK_ALREADY_WON;
    cache_trace(t, t->item_slot, HAS(t, MOD_NO_BUMP) ? USE_PEEKED : USE_FETCHED);
    uint old_expiry = t->item.expiry;
    if (HAS(t, MOD_UPDATE_TTL | MOD_RECACHE | MOD_CLAIM)) cache_touch(t);
    return cache_report(t, &t->item, old_expiry);
}

uint cache_store(cache_txn *t) {
    cache_item it = {.expiry = cache_deadline(t, IN_EXPIRY), .flags = GET32(t->in, IN_FLAGS), .value_len = GET32(t->in, IN_VALUE_LEN)};
    it.marks = (HAS(t, MOD_RESTORE_STALE) ? SHAPE_STALE : 0) | (HAS(t, MOD_RESTORE_WON) ? SHAPE_WON : 0);
    if (it.value_len > MAX_VALUE) return STATUS_TOO_LARGE;
    if (t->kind == KIND_ADD) {
        if (t->found) {
            cache_trace(t, t->item_slot, USE_BUMPED);
            return STATUS_NOT_STORED;
        }
    } else if (!t->found) {
        if (HAS(t, MOD_COMPARE_CAS)) return STATUS_NOT_FOUND;
        if (t->kind == KIND_REPLACE) return STATUS_NOT_STORED;
    } else if (cache_cas_differs(t)) {
        if (!HAS(t, MOD_INVALIDATE) || GET64(t->in, IN_CAS) > t->item.cas) return STATUS_EXISTS;
        it.expiry = t->item.expiry;
        it.marks = t->item.marks | SHAPE_STALE;
    }
    return cache_put(t, &it, CACHE_INPUT, 0);
}

uint cache_extend(cache_txn *t) {
    cache_item it = {.flags = GET32(t->in, IN_FLAGS), .value_len = GET32(t->in, IN_VALUE_LEN)};
    if (!t->found && !HAS(t, MOD_VIVIFY)) return STATUS_NOT_STORED;
    if (t->found && cache_cas_differs(t)) return STATUS_EXISTS;
    if (it.value_len + (t->found ? t->item.value_len : 0) > MAX_VALUE) return STATUS_TOO_LARGE;
    if (!t->found) return cache_vivify(t, &it, CACHE_INPUT, 0);
    it.flags = t->item.flags;
    it.expiry = t->item.expiry;
    return cache_put(t, &it, t->kind == KIND_APPEND ? CACHE_AFTER_FOUND : CACHE_BEFORE_FOUND, 0);
}

uint cache_delete(cache_txn *t) {
    if (!t->found) return STATUS_NOT_FOUND;
    if (cache_cas_differs(t)) return STATUS_EXISTS;
    if (!HAS(t, MOD_INVALIDATE | MOD_DROP_VALUE)) {
        cache_unlink(t);
        cache_item nothing = {.expiry = NEVER};
        return cache_report(t, &nothing, NEVER);
    }
    cache_item it = t->item;
    if (HAS(t, MOD_UPDATE_TTL)) it.expiry = cache_deadline(t, IN_EXPIRY);
    if (HAS(t, MOD_INVALIDATE)) it.marks = SHAPE_STALE;
    if (HAS(t, MOD_DROP_VALUE)) {
        it.value_len = 0;
        return cache_put(t, &it, CACHE_INPUT, 0);
    }
    if (!cache_next_cas(t, &it)) return NEEDS_CPU;
    cache_write_header(t, t->item_addr, &it);
    return cache_report(t, &it, t->item.expiry);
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
    uchar digits[LONGEST_NUMBER];
    ulong n = GET64(t->in, IN_INITIAL), delta = GET64(t->in, IN_DELTA);
    if (!t->found) {
        if (!HAS(t, MOD_VIVIFY)) return STATUS_NOT_FOUND;
        cache_item it = {.value_len = cache_format_number(digits, n, 0)};
        PUT64(t->out, OUT_NUMBER, n);
        return cache_vivify(t, &it, CACHE_DIGITS, digits);
    }
    cache_item it = t->item;
    if (cache_cas_differs(t)) return STATUS_EXISTS;
    if (it.value_len > LONGEST_NUMBER) return STATUS_NOT_NUMBER;
    hetm_read(t->tx, t->value_addr, digits, it.value_len);
    if (!cache_parse_number(digits, it.value_len, &n)) return STATUS_NOT_NUMBER;
    n = t->kind == KIND_INCR ? n + delta : n - min(n, delta);
    it.value_len = cache_format_number(digits, n, it.value_len);
    if (HAS(t, MOD_UPDATE_TTL)) it.expiry = cache_deadline(t, IN_EXPIRY);
    PUT64(t->out, OUT_NUMBER, n);
    uint status = cache_put(t, &it, CACHE_DIGITS, digits);
    t->out[OUT_USE] = USE_COUNTED;
    return status;
}

uint cache_operate(cache_txn *t) {
    if (t->key_len == 0 || t->key_len > MAX_KEY_LEN) return STATUS_BAD_KEY;
    cache_locate(t, GET64(t->in, IN_HASH));
    t->found = cache_find(t);
    if (t->found && t->item.expiry != NEVER && t->item.expiry <= t->now) {
        cache_unlink(t);
        hetm_reduce(t->tx, cache_header(t) + HEADER_RECLAIMED, HETM_ADD, 1);
        t->out[OUT_MARKS] = MARK_EXPIRED;
        t->found = cache_find(t);
    }
    switch (t->kind) {
    case KIND_GET: return cache_get(t);
    case KIND_DELETE: return cache_delete(t);
    case KIND_INCR:
    case KIND_DECR: return cache_count(t);
    case KIND_APPEND:
    case KIND_PREPEND: return cache_extend(t);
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
    t.item_slot = t.item_addr = t.value_addr = 0;
    t.returns_value = false;
    for (uint i = 0; i < OUT_LONG; i++) t.out[i] = 0;

    uint status = t.out[OUT_STATUS] = cache_operate(&t);
    if (status == NEEDS_CPU) return HETM_CAPACITY;
    uint head = status == STATUS_OK ? OUT_LONG : OUT_SHORT, value_len = t.returns_value ? t.item.value_len : 0;
    global uchar *out = hetm_output(tx, head + value_len);
    if (!out) return HETM_CAPACITY;
    for (uint i = 0; i < head; i += 4) PUT32(out, i, GET32(t.out, i));
    hetm_read_global(tx, t.value_addr, out + head, value_len);
    return HETM_COMMIT;
}
