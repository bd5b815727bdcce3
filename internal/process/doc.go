// Package process does what a Unix daemon does to itself: it detaches, sets
// limits, gives up root and records its process ID.
package process
