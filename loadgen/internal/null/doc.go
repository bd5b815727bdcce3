// Package null is a memcached-protocol server that stores nothing.
//
// It acknowledges every set and answers every get with a made-up value that
// passes loadgen's check. With a goroutine per connection and no cache behind
// it, it shows what the kernel, Go's net package and the client allow.
package null
