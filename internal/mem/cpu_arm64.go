package mem

import "unsafe"

//go:noescape
func prefetch(p unsafe.Pointer)

//go:noescape
func prefetchAll(addrs *uintptr, n uint)

//go:noescape
func prefetchAllOwned(addrs *uintptr, n uint)

//go:noescape
func prefetchOwned(p unsafe.Pointer)

// LoadFence keeps earlier plain loads ahead of later ones.
func LoadFence()

// StoreFence keeps an earlier lock acquisition ahead of later plain stores.
func StoreFence()
