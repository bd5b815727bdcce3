// Package replay plays a trace against servers as a look-aside cache would
// see it: a get that misses is followed by a set.
package replay
