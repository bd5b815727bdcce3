// The device's memory, which every kernel is given.

#define HETM_NONE 0xffffffffu

#define HETM_EACH(i, n) for (uint i = get_global_id(0); i < (n); i += get_global_size(0))

typedef ulong8 hetm_line;

typedef struct {
    global hetm_line *banks[HETM_BANKS]; // the replica
    global uint *marks;                  // the write bitmap
    uint lines;
    uint granule_shift, bank_shift; // from lines
} hetm_board;

#define HETM_BOARD_PARAMETERS \
    HETM_BANK_PARAMETERS, global uint *marks, global uint *state, ulong lines, ulong granule_shift, ulong bank_shift

#define HETM_BOARD {{HETM_BANK_ARGUMENTS}, marks, (uint)lines, (uint)granule_shift, (uint)bank_shift}

#define HETM_FRAME_PARAMETERS global uint *frame, ulong header_at, ulong ticket

// A kernel that finds another pass's header would follow its offsets, so it does nothing.
#define HETM_HEADER                          \
    global uint *header = frame + header_at; \
    if (header[HETM_HEADER_TICKET] != (uint)ticket) return

// A granule lies in one bank, so its lines follow its first.
global hetm_line *hetm_replica(const hetm_board *b, uint line) {
#if HETM_BANKS == 1
    return b->banks[0] + line;
#else
    return b->banks[line >> b->bank_shift] + (line & ((1u << b->bank_shift) - 1));
#endif
}

// hetm_marked is for kernels in which no mark changes.
bool hetm_marked(const hetm_board *b, uint granule) { return b->marks[granule / 32] >> granule % 32 & 1; }

// hetm_mark reports whether the mark is new.
bool hetm_mark(const hetm_board *b, uint granule) {
    return !(atomic_or(&b->marks[granule / 32], 1u << granule % 32) >> granule % 32 & 1);
}

uint hetm_hash(uint key, uint size) { return mul_hi(key * 0x9e3779b1u, size); }

// A table is pairs of a key and a value, with open addressing, and is never more
// than half full. hetm_enter returns the index of the key's value.
uint hetm_enter(global uint *table, uint size, uint key, bool *added) {
    for (uint i = hetm_hash(key, size);; i = i + 1 == size ? 0 : i + 1) {
        uint old = atomic_cmpxchg(&table[2 * i], HETM_NONE, key);
        *added = old == HETM_NONE;
        if (*added || old == key) return 2 * i + 1;
    }
}

// hetm_find is for kernels in which the table does not change.
uint hetm_find(global const uint *table, uint size, uint key) {
    for (uint i = hetm_hash(key, size);; i = i + 1 == size ? 0 : i + 1) {
        if (table[2 * i] == key) return table[2 * i + 1];
        if (table[2 * i] == HETM_NONE) return HETM_NONE;
    }
}

long hetm_fold(uint op, long a, long b) {
    return op == HETM_ADD ? (long)((ulong)a + (ulong)b) : op == HETM_MIN ? min(a, b) : max(a, b);
}

// These are proof.go's digest.
typedef struct {
    ulong sum, sums;
} hetm_digest;

hetm_digest hetm_begin(ulong ticket, uint unit) {
    ulong seed = ((ulong)(uint)ticket << 32 | unit) * HETM_MIXER;
    return (hetm_digest){seed, 0};
}

void hetm_add(hetm_digest *d, ulong word) {
    d->sum += word;
    d->sums += d->sum ^ d->sum >> 29;
}

void hetm_add_words(hetm_digest *d, global const ulong *words, uint n) {
    for (uint i = 0; i < n; i++) hetm_add(d, words[i]);
}

void hetm_add_bytes(hetm_digest *d, global const uchar *b, uint n) {
    for (; n >= 8; b += 8, n -= 8) hetm_add(d, as_ulong(vload8(0, b)));
    ulong tail = 0;
    for (uint i = 0; i < n; i++) tail |= (ulong)b[i] << 8 * i;
    hetm_add(d, tail);
}

uint hetm_proof(hetm_digest d) {
    ulong h = d.sums * HETM_MIXER + d.sum;
    return (h ^ h >> 32) * HETM_MIXER >> 32;
}

// hetm_sign adds a work-item's share to the pass's receipt, and to the total that
// a later hetm_execute demands before it trusts the replica.
void hetm_sign(global uint *receipt, global uint *state, uint share) {
    atomic_add(receipt, share);
    atomic_add(&state[HETM_STATE_SIGNED], share);
}
