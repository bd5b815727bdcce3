// Package trace streams cache traces: lists of keys, tables such as Twitter's,
// the ARC paper's block ranges, and libCacheSim's oracleGeneral records.
//
// Compression, text encoding, the separator and a header are recognised from
// the content, not from a file name. What is ambiguous is refused.
package trace
