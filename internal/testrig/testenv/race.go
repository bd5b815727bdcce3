//go:build race

package testenv

// Race reports whether the race detector is on. It allocates, and makes each
// atomic operation some fifty times slower.
const Race = true
