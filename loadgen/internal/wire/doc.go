// Package wire is a pipelining client for the memcached text protocol that
// checks every reply.
//
// Requests are queued on a [Pipeline] and sent together by
// [Pipeline.Exchange]. Values are never passed in or out: they are made and
// checked by package workload. Nothing is allocated once the buffers have grown.
package wire
