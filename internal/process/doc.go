// Package process does what a Unix daemon does to itself: it detaches, learns
// and sets limits, gives up root and records its process ID.
package process
