package devices

import (
	"runtime"
	"sync/atomic"
	"time"
)

// Bus is the cost of reaching an emulated device. The zero value is free.
type Bus struct {
	Latency   time.Duration // of each transfer
	Launch    time.Duration // of starting a kernel
	Bandwidth int64         // bytes per second; 0 is unlimited
}

// PCIe returns round figures for a PCIe 3.0 x16 card, as in the HeTM paper.
func PCIe() Bus {
	return Bus{Latency: 5 * time.Microsecond, Launch: 10 * time.Microsecond, Bandwidth: 12e9}
}

// link counts and charges for what crosses the bus.
type link struct {
	Bus
	toDevice, toHost atomic.Uint64
}

func (l *link) send(n int) {
	l.toDevice.Add(uint64(n))
	l.charge(n)
}

func (l *link) receive(n int) {
	l.toHost.Add(uint64(n))
	l.charge(n)
}

func (l *link) launch() { wait(l.Launch) }

func (l *link) charge(n int) {
	d := l.Latency
	if l.Bandwidth > 0 {
		d += time.Duration(float64(n) / float64(l.Bandwidth) * float64(time.Second))
	}
	wait(d)
}

// wait polls through the last millisecond, which a sleep would overshoot. A
// short wait keeps its core: getting it back could take far longer than the
// wait itself, perhaps with the CPU side paused.
func wait(d time.Duration) {
	const short = 200 * time.Microsecond
	if d <= 0 {
		return
	}
	start := time.Now()
	time.Sleep(d - time.Millisecond)
	for time.Since(start) < d {
		if d > short {
			runtime.Gosched()
		}
	}
}
