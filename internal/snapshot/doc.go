// Package snapshot keeps a cache's items in a file across a restart.
//
// The format, described in docs/warm-restart.md, knows nothing of the region's
// layout. A File is loaded at most once: Claim spends it before the first
// request is served, so a crash can never bring back an overwritten value.
package snapshot
