// Package protocol is what the text, meta and binary protocols share. None of
// them knows a socket or runs an operation.
//
// A parser takes a connection's [Session] and some bytes, and adds requests to a
// [Queue], which holds those of many connections. Once the queue's operations have
// run, each request is turned into bytes in an [Output]. A parser stops early when
// the session needs something that a queue cannot give: a [Task] run, an [Upload]
// received, or the connection closed.
package protocol
