// Package dispatch decides which side of a hetm.Region runs each transaction.
//
// [New] registers each [Transaction], with a CPU function, a kernel, or both. A
// caller puts a [Request] for each instance into a [Job] and calls
// [Dispatcher.Run], which returns when all are finally committed. Jobs wait in
// the three queues of the HeTM paper: CPUQ, GPUQ and SHAREDQ.
//
// The one way to get hurt: requests of a job take effect in order only if they
// share a Lane. Give every request on one datum the same lane.
package dispatch
