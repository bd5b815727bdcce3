// Hetmcached is a cache server that speaks memcached's protocols and takes
// memcached's flags. It runs requests on the CPU and on a device at once, over
// a heterogeneous transactional memory.
//
//	hetmcached -m 1024 -p 11211
//
// hetmcached --help and docs/flags.md list the flags.
//
// SIGINT, SIGTERM and SIGUSR1 finish the requests in flight, save the cache if
// -e names a file, and exit 0. SIGHUP reloads certificates and passwords.
package main
