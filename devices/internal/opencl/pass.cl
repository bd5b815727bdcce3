// The guest TM, after "PR-STM: Priority Rule Based Software Transactions for the
// GPU". A pass is two kernels, in which each work-item walks one chain of calls.
// In the first it buffers their writes and claims the granules, robbing chains
// of lower priority. In the second it commits its calls up to the first that
// touched a granule claimed from above. A lower index is a higher priority, and
// a pass is serialised in that order. Chain 0 never loses.

int hetm_dispatch(uint which, hetm_tx *tx, global const uchar *in, uint len);

#define HETM_PASS_PARAMETERS                                                                      \
    HETM_BOARD_PARAMETERS, global hetm_link *links, global hetm_line *records, global uint *buckets, \
        global uint *locks, global uint *claimed, ulong pool, HETM_FRAME_PARAMETERS

// Passes that commit take turns at two lock tables, so that one can be cleared
// while the other is read. Their counts of claims take turns at three words: one
// is counted, one read and one zeroed.
#define HETM_LOCKS(turn) (locks + (turn) % 2 * 4 * (uint)pool)
#define HETM_CLAIMED(turn) (claimed + (turn) % 2 * (uint)pool)
#define HETM_CLAIMS(turn) (state + HETM_STATE_CLAIMS + (turn) % 3)

// hetm_claim claims what the call wrote. It returns how many slots of the shadow
// that may need, or HETM_NONE if the call has lost already. Unless doubt, the
// chain has a slot for each granule that it claimed before.
uint hetm_claim(hetm_tx *tx, global uint *locks, global uint *claimed, global uint *claims, uint chain, bool doubt) {
    uint slots = 0, previous = HETM_NONE;
    bool lost = false;
    for (uint r = tx->writes; r != HETM_NONE; r = tx->links[r].next) {
        uint granule = tx->links[r].line >> tx->board.granule_shift;
        if (granule == previous) continue;
        previous = granule;
        bool added;
        uint at = hetm_enter(locks, 2 * tx->pool, granule, &added), owner = atomic_min(&locks[at], chain);
        if (added) claimed[atomic_inc(claims)] = at;
        lost |= owner < chain;
        slots += (owner > chain || doubt) && !hetm_marked(&tx->board, granule);
    }
    return lost ? HETM_NONE : slots;
}

uint hetm_saved_words(const hetm_board *b) { return 1 + (8u << b->granule_shift); }

// hetm_reserve makes sure that the commit will find room in the ledger and the journal.
bool hetm_reserve(hetm_tx *tx, uint slots) {
    uint words = 9 * tx->record_count + slots * hetm_saved_words(&tx->board), status = HETM_NO_ROOM;
    global int *slots_left = hetm_budget(tx, HETM_HEADER_SLOTS_LEFT), *reads_left = hetm_budget(tx, HETM_HEADER_READS_LEFT);
    if (tx->granules_read <= HETM_CALL_READS && words <= tx->header[HETM_HEADER_JOURNAL_ROOM] && hetm_take(slots_left, slots)) {
        if (hetm_take(reads_left, tx->granules_read)) {
            if (hetm_take(hetm_budget(tx, HETM_HEADER_JOURNAL_LEFT), words)) return true;
            status = HETM_PENDING;
            atomic_add(reads_left, (int)tx->granules_read);
        }
        atomic_add(slots_left, (int)slots);
    }
    hetm_fail(tx, status);
    return false;
}

kernel void hetm_execute(HETM_PASS_PARAMETERS) {
    HETM_HEADER;
    if (state[HETM_STATE_SIGNED] != header[HETM_HEADER_SIGNED]) return; // an earlier kernel left its work undone
    global const uint *chains = frame + header[HETM_HEADER_CHAINS_AT];
    uint turn = header[HETM_HEADER_TURN];
    hetm_tx tx = {HETM_BOARD, header, (global uchar *)(frame + header[HETM_HEADER_HEAP_AT]), links, records, header[HETM_HEADER_POOL]};

    HETM_EACH(chain, header[HETM_HEADER_CHAINS]) {
        uint first = chains[chain], end = chains[chain + 1];
        tx.buckets = buckets + chain * HETM_CHAIN_BUCKETS + first * HETM_CALL_BUCKETS;
        tx.bucket_count = HETM_CHAIN_BUCKETS + (end - first) * HETM_CALL_BUCKETS;
        tx.buffering = false;
        bool stopped = false, doubt = false, lane_failed = false, lane_fresh = false;

        for (tx.call = first; tx.call < end; tx.call++) {
            global const uint *call = frame + header[HETM_HEADER_CALLS_AT] + tx.call * HETM_CALL_WORDS;
            global const uchar *in = (global const uchar *)frame + call[HETM_CALL_OFFSET];
            uint flags = call[HETM_CALL_FLAGS], len = call[HETM_CALL_LEN];
            if (flags & HETM_STARTS_LANE) {
                lane_failed = false;
                lane_fresh = flags & HETM_FRESH;
            }
            tx.status = HETM_PENDING;
            tx.reads = tx.writes = HETM_NONE;
            tx.record_count = tx.span_count = tx.granules_read = tx.output_at = tx.output_len = 0;
            int verdict = HETM_COMMIT;

            if (!stopped && !lane_failed) {
                tx.status = HETM_SPECULATIVE;
                tx.snapshot = lane_fresh;
                tx.quota = (global int *)frame + header[HETM_HEADER_QUOTAS_AT] + call[HETM_CALL_QUOTA];
                verdict = hetm_dispatch(flags >> HETM_KERNEL_SHIFT, &tx, in, len);
                if (verdict == HETM_CAPACITY) hetm_fail(&tx, HETM_TOO_LARGE);
                if (verdict != HETM_COMMIT) hetm_drop_writes(&tx);

                if (!hetm_failed(&tx) && tx.snapshot && tx.writes == HETM_NONE) tx.status = HETM_COMMITTED;
                if (turn == HETM_NONE) hetm_fail(&tx, HETM_PENDING); // no commit follows this pass
                hetm_save_spans(&tx);
                if (!hetm_failed(&tx)) {
                    uint slots = hetm_claim(&tx, HETM_LOCKS(turn), HETM_CLAIMED(turn), HETM_CLAIMS(turn), chain, doubt);
                    stopped = slots == HETM_NONE;
                    if (!stopped && !hetm_reserve(&tx, slots)) doubt = true;
                    lane_fresh = false;
                }
                if (hetm_failed(&tx) && tx.status != HETM_COMMITTED) {
                    hetm_drop_writes(&tx);
                    atomic_add(tx.quota, (int)tx.output_len);
                    tx.output_at = tx.output_len = 0;
                    lane_failed = true;
                    stopped = tx.status == HETM_PENDING; // the pass has no room
                }
            }

            uint status = tx.status | (verdict != HETM_COMMIT ? HETM_ABORTED : 0);
            hetm_digest d = hetm_begin(ticket, tx.call);
            hetm_add(&d, (ulong)tx.output_len << 32 | status);
            hetm_add_bytes(&d, in, len);
            hetm_add_bytes(&d, tx.output + tx.output_at, tx.output_len);
            global uint *result = header + HETM_HEADER_WORDS + tx.call * HETM_RESULT_WORDS;
            result[HETM_RESULT_STATUS] = status;
            result[HETM_RESULT_OFFSET] = tx.output_at;
            result[HETM_RESULT_LEN] = tx.output_len;
            result[HETM_RESULT_PROOF] = hetm_proof(d);
            result[HETM_RESULT_READS] = tx.reads;
            result[HETM_RESULT_WRITES] = tx.writes;
        }
        atomic_inc(&header[HETM_HEADER_EXECUTED]);
    }
}

#define HETM_EACH_RECORD(r, list) for (uint r = (list); r != HETM_NONE; r = links[r].next)

// hetm_winner returns the highest chain that claimed anything that the call touched.
uint hetm_winner(const hetm_board *b, global const hetm_link *links, global const hetm_line *records,
                 global const uint *locks, uint lock_count, uint reads, uint writes) {
    uint winner = HETM_NONE;
    HETM_EACH_RECORD(r, reads) {
        for (global const uint2 *s = (global const uint2 *)&records[r], *e = s + links[r].line; s < e; s++)
            for (uint g = (*s).x >> b->granule_shift; g <= (*s).y >> b->granule_shift; g++)
                winner = min(winner, hetm_find(locks, lock_count, g));
    }
    HETM_EACH_RECORD(r, writes) winner = min(winner, hetm_find(locks, lock_count, links[r].line >> b->granule_shift));
    return winner;
}

// hetm_mark_writes marks the call's granules, and returns the words of its journal.
// A link's bucket has had its use, so it now says whether the mark is new.
uint hetm_mark_writes(const hetm_board *b, global hetm_link *links, uint reads, uint writes) {
    uint words = 0;
    HETM_EACH_RECORD(r, reads) words += 1 + links[r].line;
    HETM_EACH_RECORD(r, writes) {
        links[r].bucket = hetm_mark(b, links[r].line >> b->granule_shift);
        words += (links[r].bucket ? hetm_saved_words(b) : 0) + (links[r].kind % HETM_KINDS == HETM_OPERAND ? 2 : 9);
    }
    return words;
}

global ulong *hetm_entry(global ulong *to, uint kind, uint line, uint detail, global const void *from, uint words) {
    *to++ = line | (ulong)kind << HETM_ENTRY_KIND_SHIFT | (ulong)detail << HETM_ENTRY_DETAIL_SHIFT;
    for (uint i = 0; i < words; i++) *to++ = ((global const ulong *)from)[i];
    return to;
}

// hetm_write_back is the paper's commit callback too: it journals a granule before
// its first change. A line is journalled from the replica, to show that it is there.
void hetm_write_back(const hetm_board *b, global const hetm_link *links, global const hetm_line *records,
                     uint reads, uint writes, global ulong *to) {
    HETM_EACH_RECORD(r, writes) {
        uint line = links[r].line, kind = links[r].kind % HETM_KINDS, first = line >> b->granule_shift << b->granule_shift;
        if (links[r].bucket) to = hetm_entry(to, HETM_SAVED, first, 0, hetm_replica(b, first), 8u << b->granule_shift);
        if (kind == HETM_OPERAND) {
            global const ulong *reduction = (global const ulong *)&records[r];
            to = hetm_entry(to, kind, line, reduction[0] + 8 * reduction[1], reduction + 2, 1);
        } else {
            *hetm_replica(b, line) = records[r];
            to = hetm_entry(to, kind, line, 0, hetm_replica(b, line), 8);
        }
    }
    HETM_EACH_RECORD(r, reads) to = hetm_entry(to, HETM_SPANS, 0, links[r].line, &records[r], links[r].line);
}

kernel void hetm_commit(HETM_PASS_PARAMETERS) {
    HETM_HEADER;
    if (header[HETM_HEADER_EXECUTED] != header[HETM_HEADER_CHAINS]) return; // some results are another pass's
    hetm_board b = HETM_BOARD;
    global const uint *chains = frame + header[HETM_HEADER_CHAINS_AT];
    global ulong *journal = (global ulong *)(frame + header[HETM_HEADER_HEAP_AT]) + (header[HETM_HEADER_OUTPUT] + 7) / 8;
    uint turn = header[HETM_HEADER_TURN];

    HETM_EACH(chain, header[HETM_HEADER_CHAINS]) {
        for (uint call = chains[chain]; call < chains[chain + 1]; call++) {
            global uint *result = header + HETM_HEADER_WORDS + call * HETM_RESULT_WORDS;
            if ((result[HETM_RESULT_STATUS] & ~HETM_ABORTED) != HETM_SPECULATIVE) continue;
            uint reads = result[HETM_RESULT_READS], writes = result[HETM_RESULT_WRITES];
            uint winner = hetm_winner(&b, links, records, HETM_LOCKS(turn), 2 * header[HETM_HEADER_POOL], reads, writes);
            uint at = winner, words = HETM_NONE;
            if (winner >= chain) {
                words = hetm_mark_writes(&b, links, reads, writes);
                at = atomic_add(&header[HETM_HEADER_JOURNAL], words);
                hetm_write_back(&b, links, records, reads, writes, journal + at);
            }
            hetm_digest d = hetm_begin(ticket, call);
            hetm_add(&d, (ulong)words << 32 | at);
            if (winner >= chain) hetm_add_words(&d, journal + at, words);
            result[HETM_RESULT_JOURNAL_AT] = at;
            result[HETM_RESULT_JOURNAL_LEN] = words;
            result[HETM_RESULT_JOURNAL_PROOF] = hetm_proof(d);
            if (winner < chain) break;
        }
    }

    uint last = turn + HETM_TURNS - 1;
    HETM_EACH(i, *HETM_CLAIMS(last)) {
        global uint *lock = HETM_LOCKS(last) + HETM_CLAIMED(last)[i];
        lock[-1] = lock[0] = HETM_NONE;
    }
    if (get_global_id(0) == 0) *HETM_CLAIMS(turn + 1) = 0;
    hetm_sign(&header[HETM_HEADER_COMMITTED], state, 1);
}
