// Package opencl is a hetm.Device on OpenCL 1.2. It is empty without the opencl tag.
//
// OpenCL promises two things across work-groups: 32-bit atomics, and that a
// kernel sees all that earlier kernels wrote. So no work-item here waits for
// another, and within one kernel a byte is either constant, or one work-item's
// own, or touched only by atomics.
//
// board.cl is the device's memory, tx.cl the API that kernels are written
// against, pass.cl the guest TM, and round.cl validation, rollback and merging.
package opencl
