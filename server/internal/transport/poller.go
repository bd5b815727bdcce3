package transport

import (
	"fmt"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// Kind is how a Poller talks to the kernel.
type Kind uint8

// The kinds.
const (
	Portable Kind = iota // epoll on Linux, and Poll elsewhere
	Uring                // io_uring, from about Linux 6.1
	Poll                 // poll(2), whose cost grows with the number of sockets
)

// Interest is what a socket is waited for.
type Interest uint8

// The interests.
const (
	Input    Interest = 1 << iota // as Readable, but the event may bring the bytes along
	Readable                      // a read would find something: bytes, their end or an error
	Writable                      // there is room to write, or an error
)

const (
	// MaxData is the most bytes that an event brings along.
	MaxData = 16 << 10
	// maxEvents is about the most that one Wait gathers.
	maxEvents = 512
	// briefWait is the longest sleep that Go's scheduler is not told of. When told,
	// it takes the processor back every 10 ms, and each time its monitor thread
	// then wakes some sixty times, in the way of requests. A collection is not held
	// up: its signal ends the sleep.
	briefWait = 4 * time.Millisecond
	// Forever is the timeout of a Wait that only an event or Wake ends.
	Forever time.Duration = -1
)

// Event reports Readable or Writable. A socket may have closed since.
type Event struct {
	Socket *Socket
	Ready  Interest
	Data   []byte // if not empty, it has been read already; valid until the next Wait
}

// Write is one socket's share of a Send.
type Write struct {
	Socket *Socket
	Data   []byte // not empty
	Sent   int
	Err    error
}

// engine is the part of a Poller that differs by Kind.
type engine interface {
	// watch makes the kernel watch for at least s.want.
	watch(s *Socket)
	forget(s *Socket)
	// gather reports events, and waits up to timeout for the first.
	gather(timeout time.Duration)
	// pause sleeps for about this long, or until plenty has happened.
	pause(d time.Duration)
	send(writes []Write)
	// signal returns a new descriptor, which has an edge whenever gather has
	// something to do. It is -1 if the engine cannot offer one.
	signal() (int, error)
	close()
}

// Poller waits for many sockets. All its methods but Wake belong to the goroutine
// that opened it.
type Poller struct {
	engine  engine
	sockets []*Socket // by slot
	free    []int32
	changed []*Socket // those with a new interest
	events  []Event   // not yet returned
	handed  []Event   // returned by the last Wait
	spun    []byte    // what Spin reads into

	bell   *Socket // readable after a Wake
	ringer int     // its other end

	parked    *os.File // the engine's signal in Go's poller, or nil
	parkedRaw syscall.RawConn
	gathered  func(uintptr) bool
	timed     bool // parked has a deadline
}

// Open returns a Poller. With Uring the calling goroutine stays on its thread until Close.
//
// With block, Wait sleeps in the kernel. That is the cheapest way, but keeps one
// of Go's processors until the runtime takes it back, so the program should have
// one to spare. Otherwise Wait sleeps in Go's own poller.
func Open(kind Kind, block bool) (_ *Poller, err error) {
	p := new(Poller)
	switch kind {
	case Uring:
		if p.engine, err = newRing(p, block); err != nil {
			return nil, fmt.Errorf("set up io_uring: %w", err)
		}
	case Poll:
		p.engine = newPollSet(p)
	default:
		if p.engine, err = newPortable(p); err != nil {
			return nil, fmt.Errorf("set up a poller: %w", err)
		}
	}
	p.bell = new(Socket)
	if p.bell.fd, p.ringer, err = socketPair(); err != nil {
		p.engine.close()
		return nil, fmt.Errorf("set up a poller: %w", err)
	}
	p.Add(p.bell)
	p.Want(p.bell, Readable)
	if !block {
		if err := p.preparePark(); err != nil {
			p.Close()
			return nil, fmt.Errorf("set up a poller: %w", err)
		}
	}
	return p, nil
}

func (p *Poller) preparePark() error {
	fd, err := p.engine.signal()
	if err != nil || fd < 0 {
		return err
	}
	_ = unix.SetNonblock(fd, true) // which makes NewFile poll it
	p.parked = os.NewFile(uintptr(fd), "poller")
	p.gathered = func(uintptr) bool {
		p.engine.gather(0)
		return len(p.events) > 0
	}
	p.parkedRaw, err = p.parked.SyscallConn()
	return err
}

// Close ends a Poller whose sockets have all been removed. No Wake may follow.
func (p *Poller) Close() {
	p.Remove(p.bell)
	_ = unix.Close(p.ringer)
	if p.parked != nil {
		_ = p.parked.Close()
	}
	p.engine.close()
}

// Add gives s a slot.
func (p *Poller) Add(s *Socket) {
	if last := len(p.free) - 1; last >= 0 {
		s.slot, p.free = p.free[last], p.free[:last]
		p.sockets[s.slot] = s
		return
	}
	s.slot, p.sockets = int32(len(p.sockets)), append(p.sockets, s)
}

// Remove closes s.
func (p *Poller) Remove(s *Socket) {
	p.engine.forget(s)
	p.sockets[s.slot], p.free = nil, append(p.free, s.slot)
	s.Close()
}

// Want asks for one event. Input and Readable exclude each other until it comes,
// and the socket must not be read while Input is wanted.
func (p *Poller) Want(s *Socket, what Interest) {
	if s.secure != nil && what != Writable {
		if what = Readable; s.secure.more {
			p.events = append(p.events, Event{Socket: s, Ready: Readable})
			return
		}
	}
	if s.want |= what; s.want&^s.watched != 0 && !s.listed {
		s.listed, p.changed = true, append(p.changed, s)
	}
}

func (p *Poller) watchChanged() {
	for i, s := range p.changed {
		if s.listed, p.changed[i] = false, nil; !s.closed {
			p.engine.watch(s)
		}
	}
	p.changed = p.changed[:0]
}

// Wait returns what has happened, after waiting up to timeout for something to.
// It may return nothing early. The events are valid until the next Wait.
func (p *Poller) Wait(timeout time.Duration) []Event {
	p.watchChanged()
	switch {
	case timeout == 0 || len(p.events) > 0:
		p.engine.gather(0)
	case p.parked == nil:
		if timeout < 0 || timeout > briefWait {
			if p.engine.gather(briefWait); len(p.events) > 0 {
				break
			}
		}
		p.engine.gather(timeout)
	default:
		p.park(timeout)
	}
	p.events, p.handed = p.handed[:0], p.events
	for i, e := range p.handed {
		if e.Socket == p.bell {
			var rings [64]byte
			_, _ = p.bell.Read(rings[:])
			p.Want(p.bell, Readable)
			return append(p.handed[:i], p.handed[i+1:]...)
		}
	}
	return p.handed
}

// Spin is Wait(0) for a caller that expects input from s at any moment. Where that
// saves system calls, it reads s itself instead of having the kernel watch it.
func (p *Poller) Spin(s *Socket) []Event {
	if s.want != Input || s.watched != 0 {
		return p.Wait(0)
	}
	if p.spun == nil {
		p.spun = make([]byte, MaxData)
	}
	s.want = 0
	if n, err := s.Read(p.spun); n > 0 || err != nil {
		p.events = append(p.events, Event{Socket: s, Ready: Readable, Data: p.spun[:n]})
	} else {
		defer p.Want(s, Input)
	}
	return p.Wait(0)
}

// Pause sleeps for some microseconds, during which input wakes nobody. Wait then finds it.
func (p *Poller) Pause(d time.Duration) {
	p.watchChanged()
	p.engine.pause(d)
}

// doze allows for the kernel's habit of rounding such a sleep up.
func doze(d time.Duration) {
	const slack = 50 * time.Microsecond
	if d >= slack/4 {
		timeout := unix.NsecToTimeval(int64(max(d-slack, time.Microsecond)))
		_, _ = unix.Select(0, nil, nil, nil, &timeout)
	}
}

func (p *Poller) park(timeout time.Duration) {
	if timeout > 0 {
		_ = p.parked.SetReadDeadline(time.Now().Add(timeout))
	} else if p.timed {
		_ = p.parked.SetReadDeadline(time.Time{})
	}
	p.timed = timeout > 0
	if p.parkedRaw.Read(p.gathered) != nil {
		p.engine.gather(0) // a deadline that has passed skips the callback
	}
}

// Send writes what the sockets will take now, and fills in the results.
func (p *Poller) Send(writes []Write) { p.engine.send(writes) }

// Wake ends the present or next Wait. Any goroutine may call it.
func (p *Poller) Wake() { send(p.ringer, []byte{0}) }

// report turns what the kernel found into the events that were asked for. It
// returns false if none was.
func (p *Poller) report(s *Socket, readable, writable bool) bool {
	before := s.want
	if readable && s.want&(Input|Readable) != 0 {
		s.want &^= Input | Readable
		p.events = append(p.events, Event{Socket: s, Ready: Readable})
	}
	if writable && s.want&Writable != 0 {
		s.want &^= Writable
		p.events = append(p.events, Event{Socket: s, Ready: Writable})
	}
	return s.want != before
}

func sendEach(writes []Write) {
	for i := range writes {
		w := &writes[i]
		w.Sent, w.Err = w.Socket.Write(w.Data)
	}
}

// milliseconds rounds up, so that a short wait does not become a spin.
func milliseconds(timeout time.Duration) int {
	if timeout < 0 {
		return -1
	}
	return int((min(timeout, time.Hour) + time.Millisecond - 1) / time.Millisecond)
}

// pollBits is an interest as poll and epoll both write it.
func (i Interest) pollBits() (bits int16) {
	if i&(Input|Readable) != 0 {
		bits |= unix.POLLIN
	}
	if i&Writable != 0 {
		bits |= unix.POLLOUT
	}
	return bits
}

func (p *Poller) reportBits(s *Socket, bits int16) bool {
	failed := bits&^(unix.POLLIN|unix.POLLOUT) != 0
	return p.report(s, failed || bits&unix.POLLIN != 0, failed || bits&unix.POLLOUT != 0)
}
