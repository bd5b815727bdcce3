// Package launch runs cache servers as child processes on loopback, confines
// them and this process to chosen CPUs, and reads what they consume.
package launch
