// Loadgen benchmarks servers that speak a memcached protocol.
//
// It drives synthetic workloads, replays traces, and compares hetmcached with
// memcached. Run "loadgen help" for the commands; docs/loadgen.md is the manual.
package main
