// Package model predicts aborts, throughput and evictions from closed forms and
// small numerical solutions. It runs no workload, and knows no server.
//
//   - [Threads] is the Markov chain of optimistic transactions with a retry
//     budget and a serial fall-back.
//   - [Bins] is the chance that a set-associative store overflows.
//   - [Placement] is what the cache's index and blocks hold.
//   - [Rounds] is the chance that the CPU and the device conflict in a round.
//   - [Popularity] is the skew that they share, and gives hit ratios.
//
// docs/models.md derives the formulas; package sim is what checks them.
package model
