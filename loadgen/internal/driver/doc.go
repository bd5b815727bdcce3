// Package driver puts a workload on servers and measures what comes back.
//
// [Run] drives load in a closed loop or at a fixed rate. [Fill] writes every
// key once, and [Count] reads every key once.
package driver
