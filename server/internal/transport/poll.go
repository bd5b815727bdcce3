package transport

import (
	"time"

	"golang.org/x/sys/unix"
)

// pollSet is the engine for systems that have nothing better here.
type pollSet struct {
	p     *Poller
	fds   []unix.PollFd
	asked []*Socket // one for each of fds
}

func newPollSet(p *Poller) *pollSet { return &pollSet{p: p} }

func (e *pollSet) gather(timeout time.Duration) {
	e.fds, e.asked = e.fds[:0], e.asked[:0]
	for _, s := range e.p.sockets {
		if s != nil && s.want != 0 {
			e.fds, e.asked = append(e.fds, unix.PollFd{Fd: int32(s.fd), Events: s.want.pollBits()}), append(e.asked, s)
		}
	}
	if n, _ := unix.Poll(e.fds, milliseconds(timeout)); n > 0 {
		for i, fd := range e.fds {
			e.p.reportBits(e.asked[i], fd.Revents)
		}
	}
}

func (*pollSet) pause(d time.Duration) { doze(d) }
func (*pollSet) send(writes []Write)   { sendEach(writes) }
func (*pollSet) watch(*Socket)         {}
func (*pollSet) forget(*Socket)        {}
func (*pollSet) signal() (int, error)  { return -1, nil }
func (*pollSet) close()                {}
