// Package loop serves many connections from one goroutine, and runs what they have
// all sent as one batch.
//
// A turn waits for input, parses all that has arrived, submits the batch to the
// cache, and sends the replies together. A lone request never waits; see pace
// for a crowd. A batch of which the device has a part is set aside until the device is done, and
// the loop goes on.
//
// A connection waits for one thing at a time, and advance is the only place that
// decides what. Two guarantees follow. It is in at most one batch, so its replies
// are in order. And it is not read while any reply is unsent, so a client that
// does not read gets back-pressure.
//
// Every step of a connection is bounded: so many operations of a pipeline or a
// retrieval, so many bytes of a large value. What cannot be cut into steps is a
// task, which has a goroutine of its own.
package loop
