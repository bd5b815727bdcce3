// Package hetm is a heterogeneous transactional memory: one region of bytes,
// replicated on the CPU and on a discrete device, that both sides change with
// transactions. It implements SHeTM, from "HeTM: Transactional Memory for
// Heterogeneous Systems".
//
// [NewRegion] makes the memory. [Region.NewWorker] gives a goroutine a [Worker],
// whose [Worker.Do] runs a transaction on the CPU: a function of a [Tx]. That
// is all that a program with no device needs.
//
// A [Device], from package devices, runs a [Kernel] over batches of calls, which
// a [Feeder] supplies; package dispatch is a ready-made one. The sides commit
// speculatively and reconcile in rounds, and no result is released before it is final.
//
// The one way to get hurt: a transaction may run several times, and may be cut
// short at any access by a panic that the library catches. It must leave
// nothing behind, outside the region, that a second run would not put right.
//
// Read round.go for the algorithm, and device.go for what a device promises.
package hetm
