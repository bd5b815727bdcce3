//go:build race

package server

// raceDetector changes the size of stacks, and makes sync.Pool drop things.
const raceDetector = true
