// Lines on their way into the replica, and out of it.

uint hetm_line_proof(ulong ticket, uint line, global const hetm_line *bytes) {
    hetm_digest d = hetm_begin(ticket, line);
    hetm_add_words(&d, (global const ulong *)bytes, 8);
    return hetm_proof(d);
}

// hetm_apply takes in the backlog: the CPU's writes and what is rolled back, each
// line once, and the granules whose marks have ended.
kernel void hetm_apply(HETM_BOARD_PARAMETERS, HETM_FRAME_PARAMETERS) {
    HETM_HEADER;
    hetm_board b = HETM_BOARD;
    uint n = header[HETM_HEADER_LINES], share = 0;
    global const hetm_line *bytes = (global const hetm_line *)(frame + header[HETM_HEADER_BACKLOG_AT]);
    global const uint *numbers = (global const uint *)(bytes + n);
    HETM_EACH(i, n) {
        if (numbers[i] >= b.lines) continue;
        *hetm_replica(&b, numbers[i]) = bytes[i];
        share += hetm_line_proof(ticket, numbers[i], &bytes[i]);
    }
    HETM_EACH(i, header[HETM_HEADER_UNMARKS]) {
        uint granule = numbers[n + i];
        if (granule >= b.lines >> b.granule_shift) continue;
        atomic_and(&marks[granule / 32], ~(1u << granule % 32));
        share += hetm_proof(hetm_begin(ticket, granule));
    }
    hetm_sign(&header[HETM_HEADER_APPLIED], state, share);
}

// hetm_gather copies to the heap the lines whose numbers start the frame.
kernel void hetm_gather(HETM_BOARD_PARAMETERS, HETM_FRAME_PARAMETERS) {
    HETM_HEADER;
    hetm_board b = HETM_BOARD;
    global hetm_line *heap = (global hetm_line *)(frame + header[HETM_HEADER_HEAP_AT]);
    uint share = 0;
    HETM_EACH(i, header[HETM_HEADER_WANTED]) {
        if (frame[i] >= b.lines) continue;
        heap[i] = *hetm_replica(&b, frame[i]);
        share += hetm_line_proof(ticket, frame[i], &heap[i]);
    }
    atomic_add(&header[HETM_HEADER_GATHERED], share);
}
