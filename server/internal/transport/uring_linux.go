//go:build amd64 || arm64

package transport

import (
	"runtime"
	"time"

	"golang.org/x/sys/unix"
)

const (
	firstBuffers = 8
	// kernelTurn is the fewest completions after which an enter may have left more
	// behind: since Linux 6.13 it stops at 20.
	kernelTurn = 16

	// A request's tag is a slot or an index in its high half, and in its low byte
	// an Interest or one of these. The slot's generation lies between.
	tagSend   = 1 << 6
	tagCancel = 1 << 7
)

// ring is the io_uring engine.
//
// A receive completes once and is asked for again after the reply, along with the
// next wait. One that kept completing would take away the back-pressure, and
// would draw a large value into these buffers instead of its place.
type ring struct {
	queues
	p           *Poller
	generations []uint16 // by slot: tells a closed socket's completions from its successor's

	provided int      // buffers in circulation, which grow with demand
	filled   []uint16 // those in Poller.events
	lent     []uint16 // those in Poller.handed
	starved  bool     // a receive found no buffer

	writes  []Write
	sending int  // of writes
	more    bool // the last enter may have left completions behind
}

func newRing(p *Poller, block bool) (engine, error) {
	runtime.LockOSThread()
	r := &ring{p: p, starved: true}
	if err := r.open(block); err != nil {
		runtime.UnlockOSThread()
		return nil, err
	}
	r.recycle()
	return r, nil
}

func (r *ring) signal() (int, error) { return unix.FcntlInt(uintptr(r.fd), unix.F_DUPFD_CLOEXEC, 0) }

func (r *ring) close() {
	r.settle()
	r.queues.close()
	runtime.UnlockOSThread()
}

func (r *ring) tag(s *Socket, what Interest) uint64 {
	for int(s.slot) >= len(r.generations) {
		r.generations = append(r.generations, 0)
	}
	return uint64(s.slot)<<32 | uint64(r.generations[s.slot])<<8 | uint64(what)
}

// next returns the place of a new submission, which the caller overwrites.
func (r *ring) next() *submission {
	for r.queued == submissions {
		r.exchange(0)
	}
	r.tail++
	r.queued++
	return &r.sq[(r.tail-1)%submissions]
}

func (r *ring) watch(s *Socket) {
	missing := s.want &^ s.watched
	s.watched |= missing
	if missing&Input != 0 {
		// It follows a reply, so the client has seldom sent anything yet.
		*r.next() = submission{op: opRecv, flags: sqeBufferSelect, ioprio: recvPollFirst, fd: int32(s.fd), tag: r.tag(s, Input)}
	}
	for _, what := range [...]Interest{Readable, Writable} {
		if missing&what != 0 {
			*r.next() = submission{op: opPollAdd, fd: int32(s.fd), opFlags: uint32(what.pollBits()), tag: r.tag(s, what)}
		}
	}
}

func (r *ring) forget(s *Socket) {
	if s.watched == 0 {
		return
	}
	for _, what := range [...]Interest{Input, Readable, Writable} {
		if s.watched&what != 0 {
			*r.next() = submission{op: opCancel, addr: r.tag(s, what), tag: tagCancel}
		}
	}
	r.generations[s.slot]++
	r.settle() // no submission may name a descriptor that has closed
}

func (r *ring) settle() {
	for r.queued > 0 || r.sending > 0 {
		r.exchange(0)
	}
}

func (r *ring) send(writes []Write) {
	if len(writes) == 1 { // the ring would save no system call
		sendEach(writes)
		return
	}
	r.writes = writes
	for i := range writes {
		w := &writes[i]
		if w.Socket.secure != nil {
			sendEach(writes[i : i+1])
			continue
		}
		// It cannot wait, so the kernel is done with the bytes when enter returns.
		*r.next() = submission{
			op: opSend, fd: int32(w.Socket.fd), addr: address(w.Data), size: uint32(len(w.Data)),
			opFlags: unix.MSG_DONTWAIT | unix.MSG_NOSIGNAL, tag: uint64(i)<<32 | tagSend,
		}
		r.sending++
	}
	r.settle()
	r.writes = nil
}

func (r *ring) gather(timeout time.Duration) {
	r.recycle()
	// The kernel can leave ringHasWork set with nothing behind it, so it is no reason to go on.
	if r.queued > 0 || timeout != 0 || r.cqHead.Load() != r.cqTail.Load() || r.sqFlags.Load()&(ringHasWork|ringOverflowed) != 0 {
		r.exchange(timeout)
	}
	for r.more && len(r.p.events) < maxEvents {
		r.exchange(0)
	}
	if len(r.p.events) > 0 { // Wait hands them out now
		r.lent, r.filled = r.filled, r.lent
	}
}

// recycle gives back the buffers of the last Wait.
func (r *ring) recycle() {
	if r.starved {
		for goal := min(max(2*r.provided, firstBuffers), maxBuffers); r.provided < goal; r.provided++ {
			r.lent = append(r.lent, uint16(r.provided))
		}
		r.starved = false
	}
	if len(r.lent) > 0 {
		r.provide(r.lent)
		r.lent = r.lent[:0]
	}
}

func (r *ring) exchange(timeout time.Duration) {
	r.enter(1, timeout)
	r.reap()
}

func (r *ring) pause(d time.Duration) {
	const plenty = 64
	r.recycle()
	r.enter(plenty, d)
	r.reap()
}

func (r *ring) reap() {
	head, tail, others := r.cqHead.Load(), r.cqTail.Load(), 0
	for ; head != tail; head++ {
		c := &r.cq[head%completions]
		if c.tag&tagSend == 0 {
			r.complete(c)
			others++
			continue
		}
		w := &r.writes[c.tag>>32]
		w.Sent, w.Err = sent(int(c.result), unix.Errno(max(0, -c.result)))
		r.sending--
	}
	r.cqHead.Store(head)
	r.more = others >= kernelTurn
}

func (r *ring) complete(c *completion) {
	var data []byte
	if c.flags&cqeHasBuffer != 0 {
		id := uint16(c.flags >> cqeBufferShift)
		data, r.filled = r.buffer(id)[:max(0, c.result)], append(r.filled, id)
	}
	slot, what := c.tag>>32, Interest(c.tag)
	if what == tagCancel || uint16(c.tag>>8) != r.generations[slot] {
		return
	}
	s := r.p.sockets[slot]
	s.want, s.watched = s.want&^what, s.watched&^what
	if what == Input {
		// With no data, the owner's own read finds the bytes or their end.
		what, r.starved = Readable, r.starved || c.result == -int32(unix.ENOBUFS)
	}
	r.p.events = append(r.p.events, Event{Socket: s, Ready: what, Data: data})
}
