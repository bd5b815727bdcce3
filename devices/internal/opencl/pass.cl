// The guest TM, after "PR-STM: Priority Rule Based Software Transactions for the
// GPU". A pass is two kernels, in which each work-item walks one chain of calls.
// In the first it buffers their writes and claims the granules, robbing chains
// of lower priority. In the second it commits its calls up to the first that
// touched a granule claimed from above. A lower index is a higher priority, and
// a pass is serialised in that order. Chain 0 never loses.

int hetm_dispatch(uint which, hetm_tx *tx, global const uchar *in, uint len);

#define HETM_PASS_PARAMETERS                                                                   \
    HETM_BOARD_PARAMETERS, global uint *batch, global hetm_link *links, global hetm_line *records, \
        global uint *buckets, global uint *locks, global uint *claimed

// Passes take turns at two lock tables, so that one can be cleared while the
// other is read.
#define HETM_LOCK_COUNT (2 * HETM_POOL_RECORDS)
#define HETM_LOCKS(turn) (locks + (turn) * 2 * HETM_LOCK_COUNT)
#define HETM_CLAIMED(turn) (claimed + (turn) * HETM_POOL_RECORDS)

// hetm_claim claims what the call wrote. It returns how many slots of the shadow
// that may need, or HETM_NONE if the call has lost already. Unless doubt, the
// chain has a slot for each granule that it claimed before.
uint hetm_claim(hetm_tx *tx, global uint *locks, global uint *claimed, uint chain, bool doubt) {
    uint slots = 0, previous = HETM_NONE;
    bool lost = false;
    for (uint r = tx->writes; r != HETM_NONE; r = tx->links[r].next) {
        uint line = tx->links[r].line, granule = line >> tx->board.granule_shift;
        if (granule == previous) continue;
        previous = granule;
        bool added;
        uint at = hetm_enter(locks, HETM_LOCK_COUNT, granule, &added), owner = atomic_min(&locks[at], chain);
        if (added) claimed[atomic_inc(&tx->header[HETM_HEADER_CLAIMS])] = at;
        lost |= owner < chain;
        slots += (owner > chain || doubt) && !(hetm_marks(&tx->board, granule) & HETM_WRITTEN);
        tx->touched |= hetm_partition(&tx->board, line);
    }
    return lost ? HETM_NONE : slots;
}

// hetm_reserve makes sure that the commit will find room in the shadow and the lists.
bool hetm_reserve(hetm_tx *tx, uint slots) {
    global int *slots_left = (global int *)&tx->header[HETM_HEADER_SLOTS_LEFT];
    global int *reads_left = (global int *)&tx->header[HETM_HEADER_READS_LEFT];
    if (tx->granules_read <= HETM_CALL_READS && hetm_take(slots_left, slots)) {
        if (hetm_take(reads_left, tx->granules_read)) return true;
        atomic_add(slots_left, (int)slots);
    }
    hetm_fail(tx, HETM_NO_ROOM);
    return false;
}

kernel void hetm_execute(HETM_PASS_PARAMETERS, ulong header_at) {
    global uint *header = batch + header_at;
    global const uint *chains = batch + header[HETM_HEADER_CHAINS_AT];
    uint turn = header[HETM_HEADER_TURN];
    hetm_tx tx = {HETM_BOARD, header, (global uchar *)(batch + header[HETM_HEADER_OUTPUT_AT]), links, records};

    HETM_EACH(chain, header[HETM_HEADER_CHAINS]) {
        uint first = chains[chain], end = chains[chain + 1];
        tx.buckets = buckets + chain * HETM_CHAIN_BUCKETS + first * HETM_CALL_BUCKETS;
        tx.bucket_count = HETM_CHAIN_BUCKETS + (end - first) * HETM_CALL_BUCKETS;
        tx.buffering = false;
        bool stopped = false, doubt = false, lane_failed = false, lane_fresh = false;

        for (tx.call = first; tx.call < end; tx.call++) {
            global const uint *call = batch + header[HETM_HEADER_CALLS_AT] + tx.call * HETM_CALL_WORDS;
            global uint *result = header + HETM_HEADER_WORDS + tx.call * HETM_RESULT_WORDS;
            uint flags = call[HETM_CALL_FLAGS];
            if (flags & HETM_STARTS_LANE) {
                lane_failed = false;
                lane_fresh = flags & HETM_FRESH;
            }
            if (stopped || lane_failed) {
                result[HETM_RESULT_STATUS] = HETM_PENDING;
                continue;
            }

            tx.status = HETM_SPECULATIVE;
            tx.reads = tx.writes = HETM_NONE;
            tx.record_count = tx.span_count = tx.granules_read = tx.output_at = tx.output_len = 0;
            tx.snapshot = lane_fresh;
            tx.touched = 0;
            tx.quota = (global int *)batch + header[HETM_HEADER_QUOTAS_AT] + call[HETM_CALL_QUOTA];
            int verdict = hetm_dispatch(flags >> HETM_KERNEL_SHIFT, &tx,
                                        (global const uchar *)batch + call[HETM_CALL_OFFSET], call[HETM_CALL_LEN]);
            if (verdict == HETM_CAPACITY) hetm_fail(&tx, HETM_TOO_LARGE);
            if (verdict != HETM_COMMIT) hetm_drop_writes(&tx);

            if (!hetm_failed(&tx) && tx.snapshot && tx.writes == HETM_NONE) {
                tx.status = HETM_COMMITTED;
            } else {
                hetm_save_spans(&tx);
                if (!hetm_failed(&tx)) {
                    uint slots = hetm_claim(&tx, HETM_LOCKS(turn), HETM_CLAIMED(turn), chain, doubt);
                    atomic_or(&header[HETM_HEADER_UNSETTLED], 1);
                    stopped = slots == HETM_NONE;
                    if (!stopped && !hetm_reserve(&tx, slots)) doubt = true;
                    lane_fresh = false;
                }
                if (hetm_failed(&tx)) {
                    hetm_drop_writes(&tx);
                    atomic_add(tx.quota, (int)tx.output_len);
                    lane_failed = true;
                    stopped = tx.status == HETM_PENDING; // the pool is empty
                }
            }
            result[HETM_RESULT_STATUS] = tx.status | (verdict != HETM_COMMIT ? HETM_ABORTED : 0);
            result[HETM_RESULT_OFFSET] = tx.output_at;
            result[HETM_RESULT_LEN] = tx.output_len;
            result[HETM_RESULT_TOUCHED] = (uint)tx.touched;
            result[HETM_RESULT_TOUCHED + 1] = tx.touched >> 32;
            result[HETM_RESULT_READS] = tx.reads;
            result[HETM_RESULT_WRITES] = tx.writes;
        }
    }
}

// hetm_save is the paper's commit callback, for a line whose granule the chain
// owns. It runs before the line changes.
void hetm_save(const hetm_board *b, global uint *header, uint line, uint bits) {
    uint granule = line >> b->granule_shift, old = hetm_mark(b, granule, bits);
    if (old & HETM_WRITTEN) return;
    uint slot = atomic_inc(&header[HETM_HEADER_SLOTS]), at = HETM_NONE;
    ulong first = hetm_in_shadow(b, slot, 0);
    hetm_copy_granule(b, &b->shadow[first], hetm_replica(b, granule << b->granule_shift));
    if (!((old | bits) & HETM_READ)) {
        bool added;
        at = hetm_enter(b->reduced, b->reduced_size, granule, &added);
        b->reduced[at] = slot;
        for (uint i = 0; i < 8u << b->granule_shift; i++) b->operators[first * 8 + i] = 0;
    }
    b->written[slot] = granule;
    b->reduced_at[slot] = at;
}

// hetm_sum keeps a reduction for hetm_apply to fold in again.
void hetm_sum(const hetm_board *b, uint line, hetm_line reduction) {
    uint granule = line >> b->granule_shift, op = reduction.s1;
    if (hetm_mark(b, granule, 0) & HETM_READ) return;
    bool added;
    uint slot = b->reduced[hetm_enter(b->reduced, b->reduced_size, granule, &added)];
    ulong word = hetm_in_shadow(b, slot, line) * 8 + reduction.s0;
    if (b->operators[word] == 0) {
        b->operators[word] = op + 1;
        b->operands[word] = reduction.s2;
    } else if (b->operators[word] == op + 1) {
        b->operands[word] = hetm_fold(op, b->operands[word], reduction.s2);
    } else {
        hetm_mark(b, granule, HETM_READ); // two operators do not commute
    }
}

#define HETM_EACH_RECORD(r, list) for (uint r = result[list]; r != HETM_NONE; r = links[r].next)

#define HETM_EACH_GRANULE_READ(g)                                                  \
    HETM_EACH_RECORD(r, HETM_RESULT_READS)                                         \
    for (global const uint2 *s = (global const uint2 *)&records[r], *e = s + links[r].line; s < e; s++) \
        for (uint g = (*s).x >> b.granule_shift; g <= (*s).y >> b.granule_shift; g++)

kernel void hetm_commit(HETM_PASS_PARAMETERS, ulong header_at, ulong stale_claims) {
    hetm_board b = HETM_BOARD;
    global uint *header = batch + header_at;
    global const uint *chains = batch + header[HETM_HEADER_CHAINS_AT];
    uint turn = header[HETM_HEADER_TURN];

    HETM_EACH(i, stale_claims) {
        global uint *lock = HETM_LOCKS(1 - turn) + HETM_CLAIMED(1 - turn)[i];
        lock[-1] = lock[0] = HETM_NONE;
    }

    HETM_EACH(chain, header[HETM_HEADER_CHAINS]) {
        uint winner = chain;
        for (uint call = chains[chain]; call < chains[chain + 1]; call++) {
            global uint *result = header + HETM_HEADER_WORDS + call * HETM_RESULT_WORDS;
            uint status = result[HETM_RESULT_STATUS] & ~HETM_ABORTED;
            if (winner < chain && status != HETM_COMMITTED) result[HETM_RESULT_STATUS] = HETM_PENDING;
            if (winner < chain || status != HETM_SPECULATIVE) continue;

            HETM_EACH_GRANULE_READ(g) winner = min(winner, hetm_find(HETM_LOCKS(turn), HETM_LOCK_COUNT, g));
            HETM_EACH_RECORD(r, HETM_RESULT_WRITES)
                winner = min(winner, hetm_find(HETM_LOCKS(turn), HETM_LOCK_COUNT, links[r].line >> b.granule_shift));
            if (winner < chain) {
                result[HETM_RESULT_STATUS] = HETM_LOST;
                result[HETM_RESULT_WINNER] = winner;
                continue;
            }

            HETM_EACH_RECORD(r, HETM_RESULT_WRITES) {
                uint line = links[r].line, kind = links[r].kind % HETM_KINDS;
                hetm_save(&b, header, line, kind == HETM_STORED ? HETM_READ | HETM_WRITTEN : HETM_WRITTEN);
                if (kind == HETM_OPERAND) hetm_sum(&b, line, records[r]);
                else *hetm_replica(&b, line) = records[r];
            }
            HETM_EACH_GRANULE_READ(g) {
                if (hetm_mark(&b, g, HETM_READ) == 0) b.read[atomic_inc(&header[HETM_HEADER_READS])] = g;
            }
        }
    }
}
