// Package plan turns a workload into a server's settings. It describes the
// cache and the dispatcher in the terms of package model, and picks the memory,
// the retry budget and the round length from what the models predict.
package plan
