// Package server serves a cache over memcached's text, meta and binary
// protocols, and adds multi-key transactions.
//
// Make a [Server] with [New], give it listeners with [Server.Serve] or
// [Server.ServeTLS], and call [Server.Shutdown] before closing the cache.
//
// Each connection has a goroutine. When input arrives it borrows a workspace,
// parses all that it read into one cache batch, runs the batch, writes the
// replies at once and returns the workspace, so an idle connection holds no
// buffer. Values too large for a workspace use one budget shared by all
// connections.
package server
