// Package cachehook lets the project's benchmarks learn what package cache keeps
// from its users.
package cachehook

import "github.com/hetmcached/hetmcached/dispatch"

// Home returns a key's home side in c, which is a *cache.Cache. Package cache
// sets it; naming that type here would be an import cycle.
var Home func(c interface{ MaxValue() int }, key []byte) dispatch.Side
