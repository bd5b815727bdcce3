// Package testserver gives loadgen's tests servers on loopback: the real
// memcached, and a fake whose replies a test can delay or falsify.
package testserver
