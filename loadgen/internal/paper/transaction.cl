// transaction.run, in OpenCL C.
int synthetic(hetm_tx *tx, global const uchar *in, uint len) {
    uint4 head = as_uint4(vload16(0, in));
    uint reads = in[16], writes = in[17], counter = in[18];
    if (counter == 1) hetm_store(tx, 0, hetm_load(tx, 0) + 1);
    if (counter == 2) hetm_reduce(tx, 0, HETM_ADD, 1);
    ulong x = upsample(head.y, head.x);
    for (uint i = 0; i < reads; i++) {
        x = x * 6364136223846793005ul + 1442695040888963407ul;
        ulong addr = 8 * (head.z + ((x >> 32) * head.w >> 32));
        ulong v = hetm_load(tx, addr);
        if (i < writes) hetm_store(tx, addr, v + 1);
    }
    return HETM_COMMIT;
}
