package cache

import (
	"github.com/hetmcached/hetmcached/dispatch"
	"github.com/hetmcached/hetmcached/internal/cachehook"
)

func init() {
	cachehook.Home = func(c interface{ MaxValue() int }, key []byte) dispatch.Side {
		return homeOf(c.(*Cache).hash(key))
	}
}
