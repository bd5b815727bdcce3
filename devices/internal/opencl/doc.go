// Package opencl is a hetm.Pipeline on OpenCL 1.2. It is empty without the opencl tag.
//
// OpenCL promises two things across work-groups: 32-bit atomics, and that a
// kernel sees all that earlier kernels wrote. So no work-item here waits for
// another, and within one kernel a byte is either constant, or one work-item's
// own, or touched only by atomics.
//
// A wait for the device costs far more than a small kernel, so a batch has one.
// Its results come back with a journal of what it read and wrote, from which the
// host keeps the round's ledger: validation and the outbox need no other trip.
// What the device must learn meanwhile is a backlog, which rides with the next batch.
//
//	| backlog, calls | → hetm_apply → hetm_execute → hetm_commit → | results, journal |
//
// Nothing that comes back is believed without its proof; see proof.go.
//
// board.cl is the device's memory, tx.cl the API that kernels are written
// against, pass.cl the guest TM, and lines.cl moves lines in and out of the replica.
package opencl
