// Package compare measures hetmcached against memcached and a null responder.
//
// [Run] starts the servers itself. The speed suite interleaves short runs and
// takes ratios within each repetition, so that a machine whose speed drifts
// moves both sides of a ratio alike. The memory suite counts what each server
// holds by reading it back, and trusts no server's own statistics for that.
// The stalls suite times one client while another does something costly.
package compare
