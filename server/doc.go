// Package server serves a cache over memcached's text, meta and binary
// protocols, and adds multi-key transactions.
//
// Make a [Server] with [New], give it listeners with [Server.Serve] or
// [Server.ServeTLS], and call [Server.Shutdown] before closing the cache.
//
// A few loops each serve many connections. A loop parses all that they have sent
// into one cache batch, runs it and sends the replies together, so clients that
// wait for each reply still get prefetching and reach the device. An idle
// connection holds no buffer and no goroutine. Large values travel straight
// between the socket and their place in the cache.
package server
