//go:build !amd64 && !arm64

package mem

import (
	"sync/atomic"
	"unsafe"
)

func prefetch(unsafe.Pointer)         {}
func prefetchAll(*uintptr, uint)      {}
func prefetchAllOwned(*uintptr, uint) {}
func prefetchOwned(unsafe.Pointer)    {}

var barrier atomic.Uint32

// LoadFence keeps earlier plain loads ahead of later ones.
func LoadFence() { barrier.Add(1); barrier.Load() }

// StoreFence keeps an earlier lock acquisition ahead of later plain stores.
func StoreFence() { LoadFence() }
