// Package trace streams cache traces: one key per line, or the CSV that
// Twitter published its cluster traces in.
//
// Compression, text encoding, the delimiter and a header are recognised from
// the content, not from a file name.
package trace
