package driver

import (
	"context"
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// alarm sleeps on a timerfd. Go's own timers wake up to a millisecond late on
// Linux, which at a fixed rate would be charged to the server as latency.
type alarm struct {
	fd      int
	file    *os.File
	unwatch func() bool
	ticks   [8]byte
}

func newAlarm(ctx context.Context) (*alarm, error) {
	fd, err := unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_NONBLOCK|unix.TFD_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("cannot create a timer for --rate: %w", err)
	}
	a := &alarm{fd: fd, file: os.NewFile(uintptr(fd), "timerfd")}
	a.unwatch = context.AfterFunc(ctx, func() { _ = a.file.SetReadDeadline(time.Now()) })
	return a, nil
}

// sleep may return early, on cancellation or failure; callers check the clock.
func (a *alarm) sleep(d time.Duration) {
	// A zero value would disarm the timer.
	spec := unix.ItimerSpec{Value: unix.NsecToTimespec(int64(max(d, 1)))}
	if unix.TimerfdSettime(a.fd, 0, &spec, nil) == nil {
		_, _ = a.file.Read(a.ticks[:])
	}
}

func (a *alarm) close() {
	a.unwatch()
	a.file.Close()
}
