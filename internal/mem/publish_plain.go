//go:build amd64 && !race

package mem

import (
	"sync/atomic"
	"unsafe"
)

// Publish stores v after all earlier loads and stores, but unlike word.Store lets
// later loads pass it. On amd64 that is a plain store, with no wait for earlier ones.
func Publish(word *atomic.Uint64, v uint64) { *(*uint64)(unsafe.Pointer(word)) = v }
