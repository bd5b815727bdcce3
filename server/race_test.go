//go:build race

package server

// raceDetector changes the size of stacks, and slows everything.
const (
	raceDetector = true
	slowdown     = 4
)
