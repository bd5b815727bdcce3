// The device's memory, which every kernel is given.

#define HETM_NONE 0xffffffffu
#define HETM_READ 1u
#define HETM_WRITTEN 2u

#define HETM_EACH(i, n) for (uint i = get_global_id(0); i < (n); i += get_global_size(0))

typedef ulong8 hetm_line;

typedef struct {
    global hetm_line *banks[HETM_BANKS]; // the replica
    global uint *marks;                  // the read and write bitmaps, interleaved

    // Bits are cleared by these two lists, so a small round is cheap in a large
    // region. HETM_NONE replaces a granule that was rolled back.
    global uint *written; // the granule in each slot of the shadow
    global uint *read;    // granules that were read before anything wrote them
    global hetm_line *shadow;

    // For granules that the round has only reduced.
    global uint *reduced;    // a table from granule to slot
    global uint *reduced_at; // for each slot, its place in that table or HETM_NONE
    global long *operands;   // for each word of the shadow, summed over the round
    global uchar *operators; // likewise: the operator plus one, or 0

    uint lines, partition_lines, reduced_size;
    uint granule_shift, bank_shift; // from lines
} hetm_board;

#define HETM_BOARD_PARAMETERS                                                               \
    HETM_BANK_PARAMETERS, global uint *marks, global uint *written, global uint *read,      \
        global hetm_line *shadow, global uint *reduced, global uint *reduced_at,            \
        global long *operands, global uchar *operators, ulong lines, ulong partition_lines, \
        ulong reduced_size, ulong granule_shift, ulong bank_shift

#define HETM_BOARD                                                                        \
    {{HETM_BANK_ARGUMENTS}, marks, written, read, shadow, reduced, reduced_at, operands,  \
     operators, (uint)lines, (uint)partition_lines, (uint)reduced_size,                   \
     (uint)granule_shift, (uint)bank_shift}

// A granule lies in one bank, so its lines follow its first.
global hetm_line *hetm_replica(const hetm_board *b, uint line) {
#if HETM_BANKS == 1
    return b->banks[0] + line;
#else
    return b->banks[line >> b->bank_shift] + (line & ((1u << b->bank_shift) - 1));
#endif
}

void hetm_copy_granule(const hetm_board *b, global hetm_line *dst, global const hetm_line *src) {
    for (uint i = 0; i < 1u << b->granule_shift; i++) dst[i] = src[i];
}

ulong hetm_partition(const hetm_board *b, uint line) { return 1UL << (line / b->partition_lines); }

// hetm_marks is for kernels in which no mark changes.
uint hetm_marks(const hetm_board *b, uint granule) { return b->marks[granule / 16] >> (granule % 16 * 2) & 3; }

// hetm_mark returns the granule's bits as they were.
uint hetm_mark(const hetm_board *b, uint granule, uint bits) {
    return atomic_or(&b->marks[granule / 16], bits << (granule % 16 * 2)) >> (granule % 16 * 2) & 3;
}

void hetm_unmark(const hetm_board *b, uint granule) { atomic_and(&b->marks[granule / 16], ~(3u << (granule % 16 * 2))); }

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

// hetm_in_shadow is the index in the shadow of a line whose granule has the slot.
ulong hetm_in_shadow(const hetm_board *b, uint slot, uint line) {
    return ((ulong)slot << b->granule_shift) + (line & ((1u << b->granule_shift) - 1));
}
