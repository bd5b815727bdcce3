//go:build !linux

package driver

import (
	"context"
	"time"
)

// alarm sleeps on a Go timer, which kqueue serves to the nanosecond.
type alarm struct {
	timer     *time.Timer
	cancelled <-chan struct{}
}

func newAlarm(ctx context.Context) (*alarm, error) {
	return &alarm{time.NewTimer(0), ctx.Done()}, nil
}

// sleep returns early on cancellation.
func (a *alarm) sleep(d time.Duration) {
	a.timer.Reset(d)
	select {
	case <-a.timer.C:
	case <-a.cancelled:
	}
}

func (a *alarm) close() { a.timer.Stop() }
