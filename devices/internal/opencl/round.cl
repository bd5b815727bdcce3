// Validation, log application, rollback and the end of a round.

// A cut of the CPU's logs is its lines' bytes and then one of these for each.
typedef struct {
    ulong line, stamp;
} hetm_logged;

// hetm_validate finds the partitions that conflict, and leaves in newest, a
// table of indices into the cut, the highest stamp of each line. It stands for the
// paper's timestamp array: every later cut is newer than all of this one.
kernel void hetm_validate(HETM_BOARD_PARAMETERS, global uint *conflicts, global const hetm_line *cut,
                          global uint *newest, ulong n) {
    hetm_board b = HETM_BOARD;
    global const hetm_logged *log = (global const hetm_logged *)(cut + n);
    HETM_EACH(i, n) {
        uint line = log[i].line;
        if (hetm_marks(&b, line >> b.granule_shift) & HETM_READ) {
            uint p = line / b.partition_lines;
            atomic_or(&conflicts[p / 32], 1u << p % 32);
        }
        // An exchange fails only because another has succeeded, so this waits for no one.
        for (uint at = hetm_hash(line, 2 * n), expected = HETM_NONE;;) {
            uint other = atomic_cmpxchg(&newest[at], expected, i);
            if (other == expected) break;
            if (log[other].line != line) {
                at = at + 1 == 2 * n ? 0 : at + 1;
            } else if (log[other].stamp > log[i].stamp || (log[other].stamp == log[i].stamp && other > i)) {
                break;
            } else {
                expected = other;
            }
        }
    }
}

// hetm_apply writes the lines that hetm_validate chose, and empties its table.
kernel void hetm_apply(HETM_BOARD_PARAMETERS, global uint *conflicts, global const hetm_line *cut,
                       global uint *newest, ulong n, ulong keep) {
    hetm_board b = HETM_BOARD;
    global const hetm_logged *log = (global const hetm_logged *)(cut + n);
    if (get_global_id(0) == 0) conflicts[0] = conflicts[1] = 0;
    HETM_EACH(at, 2 * n) {
        uint i = newest[at];
        if (i == HETM_NONE) continue;
        newest[at] = HETM_NONE;
        uint line = log[i].line, granule = line >> b.granule_shift;
        if (keep && (keep & hetm_partition(&b, line))) continue;
        global hetm_line *dst = hetm_replica(&b, line);
        *dst = cut[i];
        if (hetm_marks(&b, granule) != HETM_WRITTEN) continue;

        // The line goes beneath the round's reductions.
        ulong saved = hetm_in_shadow(&b, hetm_find(b.reduced, b.reduced_size, granule), line);
        b.shadow[saved] = cut[i];
        for (uint w = 0; w < 8; w++) {
            global long *word = (global long *)dst + w;
            uint op = b.operators[saved * 8 + w];
            if (op != 0) *word = hetm_fold(op - 1, *word, b.operands[saved * 8 + w]);
        }
    }
}

// hetm_forget_reduced may run only when every slot is forgotten at once, since
// removing one key would hide those that were displaced by it.
void hetm_forget_reduced(const hetm_board *b, uint slot) {
    // A granule that was rolled back and reduced again has two slots.
    if (b->reduced_at[slot] != HETM_NONE) atomic_xchg(&b->reduced[b->reduced_at[slot] - 1], HETM_NONE);
}

bool hetm_among(const hetm_board *b, uint granule, ulong partitions) {
    return granule != HETM_NONE && (partitions & hetm_partition(b, granule << b->granule_shift));
}

kernel void hetm_roll_back(HETM_BOARD_PARAMETERS, ulong slots, ulong reads, ulong discard, ulong survivors) {
    hetm_board b = HETM_BOARD;
    HETM_EACH(slot, slots) {
        uint granule = b.written[slot];
        if (!survivors) hetm_forget_reduced(&b, slot);
        if (!hetm_among(&b, granule, discard)) continue;
        hetm_copy_granule(&b, hetm_replica(&b, granule << b.granule_shift), &b.shadow[hetm_in_shadow(&b, slot, 0)]);
        hetm_unmark(&b, granule);
        b.written[slot] = HETM_NONE;
    }
    HETM_EACH(i, reads) {
        if (!hetm_among(&b, b.read[i], discard)) continue;
        hetm_unmark(&b, b.read[i]);
        b.read[i] = HETM_NONE;
    }
}

// hetm_seal fills the outbox: a granule for each slot, the kept lines, the slots'
// granule numbers, and then the kept lines' numbers, which the host has put there.
kernel void hetm_seal(HETM_BOARD_PARAMETERS, global hetm_line *outbox, ulong slots, ulong reads, ulong kept) {
    hetm_board b = HETM_BOARD;
    global hetm_line *kept_lines = outbox + hetm_in_shadow(&b, slots, 0);
    global uint *numbers = (global uint *)(kept_lines + kept);
    HETM_EACH(slot, slots) {
        uint granule = numbers[slot] = b.written[slot];
        hetm_forget_reduced(&b, slot);
        if (granule == HETM_NONE) continue;
        hetm_copy_granule(&b, outbox + hetm_in_shadow(&b, slot, 0), hetm_replica(&b, granule << b.granule_shift));
        hetm_unmark(&b, granule);
    }
    HETM_EACH(i, reads) {
        if (b.read[i] != HETM_NONE) hetm_unmark(&b, b.read[i]);
    }
    HETM_EACH(i, kept) kept_lines[i] = *hetm_replica(&b, numbers[slots + i]);
}
