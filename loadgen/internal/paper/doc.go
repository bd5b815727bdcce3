// Package paper repeats, in one process, the experiments of "HeTM: Transactional
// Memory for Heterogeneous Systems" and the shared counter of "ReduxSTM".
//
// An experiment is a set of trials. A trial is one load on one rig: a region or
// a cache, with or without a device. Trials that are compared take turns, and a
// rig's invariants are checked before it is closed.
package paper
