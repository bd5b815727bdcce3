// Package metrics serves a cache's statistics to Prometheus, with health probes.
//
// [Handler] is the whole endpoint; [NewCollector] is for a program that has a
// registry of its own. Both read snapshots when scraped and add nothing to a
// request's path. General metrics have the names and labels of Prometheus's
// memcached_exporter, and the rest begin with hetm_. docs/metrics.md lists them.
package metrics
