package hetm

import (
	"errors"
	"fmt"
	"sync/atomic"
	"time"
)

var errHung = errors.New("device hung")

// watchdogTicks is how many looks in a row must find the same call. Counting
// looks, not time, keeps a suspended process from blaming its device.
const watchdogTicks = 5

// watchdog notices a device call that does not return, without putting a timer
// or another goroutine on the path of one that does. It sleeps when the device does.
type watchdog struct {
	timeout time.Duration
	onHang  func(error)
	calls   atomic.Uint64 // odd during a call
	awake   atomic.Bool
	handled chan struct{}
}

func (w *watchdog) init(timeout time.Duration, onHang func(error)) {
	w.timeout, w.onHang, w.handled = timeout, onHang, make(chan struct{}, 1)
}

func (w *watchdog) enter() (ticket uint64) {
	ticket = w.calls.Add(1)
	if !w.awake.Load() && w.awake.CompareAndSwap(false, true) {
		go w.watch()
	}
	return ticket
}

// leave reports whether the call was in time. If not, onHang has run.
func (w *watchdog) leave(ticket uint64) bool {
	if w.calls.CompareAndSwap(ticket, ticket+1) {
		return true
	}
	<-w.handled
	return false
}

func (w *watchdog) watch() {
	for last, same := w.calls.Load(), 0; ; {
		time.Sleep(w.timeout / watchdogTicks)
		now := w.calls.Load()
		switch same++; {
		case now != last:
			last, same = now, 0
		case now%2 == 0:
			w.awake.Store(false)
			if w.calls.Load() == now || !w.awake.CompareAndSwap(false, true) {
				return
			}
		case same >= watchdogTicks && w.calls.CompareAndSwap(now, now+1):
			w.onHang(fmt.Errorf("%w: no answer in %v", errHung, w.timeout))
			w.handled <- struct{}{}
		}
	}
}
