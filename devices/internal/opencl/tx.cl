// The transaction API. docs/devices.md describes it for the authors of kernels.
//
// The replica does not change while calls execute. A work-item reads it through
// the lines that its own calls have written, so it always sees a serial state.

#define HETM_COMMIT 0
#define HETM_ABORT 1
#define HETM_CAPACITY 2

// A record is 64 bytes from the pass's pool, and a link that says what they are.
typedef struct {
    uint line;
    uint kind;   // one of journal.go's first four, plus HETM_KINDS times the call
    uint next;   // in the call's reads, or in its writes; newest first
    uint bucket; // the next line in the work-item's bucket; newest first
} hetm_link;

#define HETM_KINDS 4u
#define HETM_SPAN_COUNT 8u

typedef struct {
    hetm_board board;
    global uint *header;
    global uchar *output;
    global hetm_link *links;
    global hetm_line *records;
    uint pool; // how many of them

    // Of the work-item.
    global uint *buckets; // its written lines; undefined until buffering
    uint bucket_count;
    bool buffering;

    // Of the call.
    uint call;
    uint status; // HETM_SPECULATIVE while it may yet commit
    uint reads, writes, record_count;
    uint2 spans[HETM_SPAN_COUNT]; // reads that are not yet in a record
    uint span_count, granules_read;
    bool snapshot; // it has seen nothing but the round's opening state
    global int *quota;
    uint output_at, output_len;
} hetm_tx;

bool hetm_failed(const hetm_tx *tx) { return tx->status != HETM_SPECULATIVE; }

void hetm_fail(hetm_tx *tx, uint status) {
    if (!hetm_failed(tx)) tx->status = status;
}

bool hetm_in_range(hetm_tx *tx, ulong addr, uint n) {
    ulong size = (ulong)tx->board.lines * HETM_LINE;
    if (addr <= size && n <= size - addr) return true;
    hetm_fail(tx, HETM_TOO_LARGE);
    return false;
}

// hetm_record puts a new record at the head of a list, or returns HETM_NONE.
uint hetm_record(hetm_tx *tx, uint *list, uint line, uint kind) {
    if (++tx->record_count > HETM_CALL_RECORDS) hetm_fail(tx, HETM_TOO_LARGE);
    if (hetm_failed(tx)) return HETM_NONE;
    uint r = atomic_inc(&tx->header[HETM_HEADER_RECORDS]);
    if (r >= tx->pool) {
        hetm_fail(tx, HETM_PENDING);
        return HETM_NONE;
    }
    tx->links[r].line = line;
    tx->links[r].kind = tx->call * HETM_KINDS + kind;
    tx->links[r].next = *list;
    return *list = r;
}

void hetm_save_spans(hetm_tx *tx) {
    uint r = tx->span_count ? hetm_record(tx, &tx->reads, tx->span_count, HETM_SPANS) : HETM_NONE;
    for (uint i = 0; i < tx->span_count && r != HETM_NONE; i++) ((global uint2 *)&tx->records[r])[i] = tx->spans[i];
    tx->span_count = 0;
}

// hetm_note_read adds n > 0 bytes to the read set, if they are in the region.
bool hetm_note_read(hetm_tx *tx, ulong addr, uint n) {
    if (!hetm_in_range(tx, addr, n)) return false;
    uint first = addr / HETM_LINE, last = (addr + n - 1) / HETM_LINE, shift = tx->board.granule_shift;
    tx->granules_read += (last >> shift) - (first >> shift) + 1;
    if (tx->snapshot && tx->header[HETM_HEADER_DIRTY]) {
        for (uint g = first >> shift; g <= last >> shift; g++)
            if (hetm_marked(&tx->board, g)) tx->snapshot = false;
    }
    if (tx->span_count > 0) {
        uint2 *s = &tx->spans[tx->span_count - 1];
        if (first >= (*s).x && first <= (*s).y + 1) {
            (*s).y = max((*s).y, last);
            return true;
        }
    }
    if (tx->span_count == HETM_SPAN_COUNT) hetm_save_spans(tx);
    tx->spans[tx->span_count++] = (uint2)(first, last);
    return true;
}

global uint *hetm_bucket(hetm_tx *tx, uint line) { return &tx->buckets[hetm_hash(line, tx->bucket_count)]; }

// hetm_buffered returns the record with the work-item's newest bytes for a line.
uint hetm_buffered(hetm_tx *tx, uint line) {
    uint r = tx->buffering ? *hetm_bucket(tx, line) : HETM_NONE;
    while (r != HETM_NONE && tx->links[r].line != line) r = tx->links[r].bucket;
    return r;
}

// hetm_inherited reports whether an earlier call made the record.
bool hetm_inherited(hetm_tx *tx, uint r) { return r != HETM_NONE && tx->links[r].kind / HETM_KINDS != tx->call; }

global const uchar *hetm_view(hetm_tx *tx, ulong addr) {
    uint line = addr / HETM_LINE, r = hetm_buffered(tx, line);
    if (hetm_inherited(tx, r)) tx->snapshot = false;
    return (global const uchar *)(r == HETM_NONE ? hetm_replica(&tx->board, line) : &tx->records[r]) + addr % HETM_LINE;
}

// hetm_own returns the call's own copy of the byte at addr, or 0 if it has failed.
// Each call has its own, so that any prefix of a work-item's calls can commit.
global uchar *hetm_own(hetm_tx *tx, ulong addr, uint kind) {
    if (!tx->buffering) {
        for (uint i = 0; i < tx->bucket_count; i++) tx->buckets[i] = HETM_NONE;
        tx->buffering = true;
    }
    uint line = addr / HETM_LINE, old = hetm_buffered(tx, line), r = old;
    if (old == HETM_NONE || hetm_inherited(tx, old)) {
        if (old != HETM_NONE) tx->snapshot = false;
        if ((r = hetm_record(tx, &tx->writes, line, kind)) == HETM_NONE) return 0;
        tx->records[r] = old == HETM_NONE ? *hetm_replica(&tx->board, line) : tx->records[old];
        tx->links[r].bucket = *hetm_bucket(tx, line);
        *hetm_bucket(tx, line) = r;
    } else if (kind == HETM_STORED) {
        tx->links[r].kind = tx->call * HETM_KINDS + HETM_STORED;
    }
    return (global uchar *)&tx->records[r] + addr % HETM_LINE;
}

void hetm_drop_writes(hetm_tx *tx) {
    for (; tx->writes != HETM_NONE; tx->writes = tx->links[tx->writes].next) {
        hetm_link l = tx->links[tx->writes];
        if (l.kind % HETM_KINDS != HETM_OPERAND) *hetm_bucket(tx, l.line) = l.bucket;
    }
}

#define HETM_COPY(dst, src, n)                                               \
    {                                                                        \
        uint i = 0;                                                          \
        for (; i + 16 <= (n); i += 16) vstore16(vload16(0, (src) + i), 0, (dst) + i); \
        for (; i + 4 <= (n); i += 4) vstore4(vload4(0, (src) + i), 0, (dst) + i);     \
        for (; i < (n); i++) (dst)[i] = (src)[i];                            \
    }

// OpenCL C 1.2 has no pointer that reaches both private and global memory, so
// these two come in a form for each. Inlining them at every use would multiply
// the time to compile.
#define HETM_ACCESSORS(read, write, space)                                                     \
    __attribute__((noinline)) void read(hetm_tx *tx, ulong addr, space uchar *dst, uint n) {   \
        if (n > 0 && !hetm_note_read(tx, addr, n)) {                                           \
            while (n > 0) dst[--n] = 0;                                                        \
        }                                                                                      \
        for (uint piece; n > 0; addr += piece, dst += piece, n -= piece) {                     \
            piece = min(n, HETM_LINE - (uint)(addr % HETM_LINE));                              \
            global const uchar *src = hetm_view(tx, addr);                                     \
            HETM_COPY(dst, src, piece)                                                         \
        }                                                                                      \
    }                                                                                          \
    __attribute__((noinline)) void write(hetm_tx *tx, ulong addr, space const uchar *src, uint n) { \
        if (!hetm_in_range(tx, addr, n)) return;                                               \
        for (uint piece; n > 0; addr += piece, src += piece, n -= piece) {                     \
            piece = min(n, HETM_LINE - (uint)(addr % HETM_LINE));                              \
            global uchar *dst = hetm_own(tx, addr, HETM_STORED);                               \
            if (!dst) return;                                                                  \
            HETM_COPY(dst, src, piece)                                                         \
        }                                                                                      \
    }

HETM_ACCESSORS(hetm_read, hetm_write, private)
HETM_ACCESSORS(hetm_read_global, hetm_write_global, global)

ulong hetm_load(hetm_tx *tx, ulong addr) {
    ulong v;
    hetm_read(tx, addr, (uchar *)&v, 8);
    return v;
}

void hetm_store(hetm_tx *tx, ulong addr, ulong v) { hetm_write(tx, addr, (const uchar *)&v, 8); }

// A reduction is folded into the call's copy of the line at once, so a later read
// sees it. What sets it apart from a write is that it marks nothing as read.
__attribute__((noinline)) void hetm_reduce(hetm_tx *tx, ulong addr, uint op, long v) {
    if (addr % 8 != 0 || op > HETM_MAX) hetm_fail(tx, HETM_TOO_LARGE);
    if (hetm_failed(tx) || !hetm_in_range(tx, addr, 8)) return;
    global long *word = (global long *)hetm_own(tx, addr, HETM_FOLDED);
    uint r = hetm_record(tx, &tx->writes, addr / HETM_LINE, HETM_OPERAND);
    if (r == HETM_NONE) return;
    *word = hetm_fold(op, *word, v);
    tx->records[r] = (hetm_line)(addr % HETM_LINE / 8, op, v, 0, 0, 0, 0, 0);
}

// hetm_take takes n from what is left of a budget that work-items share.
bool hetm_take(global int *left, uint n) {
    if (n == 0) return true;
    if (n <= INT_MAX / HETM_MAX_ITEMS) {
        if (atomic_sub(left, (int)n) >= (int)n) return true;
        atomic_add(left, (int)n);
        return false;
    }
    // So large an overdraft by every work-item at once could wrap around.
    for (int seen = atomic_add(left, 0), was; seen >= (int)n; seen = was) {
        if ((was = atomic_cmpxchg(left, seen, seen - (int)n)) == seen) return true;
    }
    return false;
}

global int *hetm_budget(hetm_tx *tx, uint word) { return (global int *)&tx->header[word]; }

global uchar *hetm_output(hetm_tx *tx, uint n) {
    if (tx->output_len > 0 || n > HETM_MAX_OUTPUT) hetm_fail(tx, HETM_TOO_LARGE);
    if (hetm_failed(tx)) return 0;
    if (n == 0) return tx->output;
    if (hetm_take(tx->quota, n)) {
        tx->output_len = n;
        if (hetm_take(hetm_budget(tx, HETM_HEADER_OUTPUT_LEFT), n)) {
            tx->output_at = atomic_add(&tx->header[HETM_HEADER_OUTPUT], n);
            return tx->output + tx->output_at;
        }
    }
    hetm_fail(tx, HETM_NO_ROOM);
    return 0;
}
