// Package workload describes a cache workload and generates its requests.
//
// A [Spec] comes from a preset or from [Flags]. A [Source] prepares a Spec for
// sampling and hands each connection its own [Stream]. Keys are numbered from
// zero; a key's text and the size of its value depend only on that number, and
// a value's bytes only on the key and the size, so any reader can check a
// value without remembering what was written.
package workload
