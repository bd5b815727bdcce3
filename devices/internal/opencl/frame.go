//go:build opencl

package opencl

import (
	"errors"
	"fmt"

	"github.com/hetmcached/hetmcached/devices/internal/cl"
	"github.com/hetmcached/hetmcached/hetm"
)

// queue is a cl.Queue, or in tests one that fails as runtimes do.
type queue interface {
	Send(b *cl.Buffer, from, to int)
	Run(k *cl.Kernel, items int, after cl.Event, args []cl.Arg)
	Receive(b *cl.Buffer, at int, dst []byte)
	LastRun() cl.Event
	Start() error
	Wait() error
}

// frame carries one batch. There are two, each with a queue of its own, so the
// transfers of one overlap the kernels of the other. Kernels share the replica
// and the pool, so they run in the order submitted.
type frame struct {
	queue  queue
	buffer *cl.Buffer
	other  *frame
	args   [3]cl.Arg

	pass   pass
	flying bool // the pass has been submitted and not collected
	launch launch
}

// pass is one trip to the device.
type pass struct {
	// The caller of submit sets these.
	sendFrom, end int // in words: what it has written in the frame
	chains, calls int
	commits       bool
	outputRoom    int
	wanted        int // lines to gather
	expected      int // bytes of the heap to bring back
	header        [headerWords]int

	sequence         int
	ticket           uint32
	headerAt, heapAt int
	applied          uint32 // the receipts due
	committers       int
}

const (
	lineWords = hetm.LineSize / 4
	// A work-item of hetm_apply takes several lines, so that their misses overlap
	// and it signs once for all.
	linesPerItem = 8
)

func roundUp(n, unit int) int { return (n + unit - 1) / unit * unit }

// submit adds the backlog and the header to a frame's pass, and queues it all:
// a transfer, up to three kernels, and a transfer.
func (d *device) submit(f *frame) error {
	p, w := &f.pass, words(f.buffer.Host)
	d.passes++
	p.sequence, p.ticket = d.passes, d.firstTicket+uint32(d.passes)

	backlogAt := roundUp(p.end, lineWords)
	lines, unmarks, applied := d.backlog.stage(w.from(backlogAt), d.sizes.backlog, p.ticket)
	p.applied, p.headerAt = applied, backlogAt+lines*(lineWords+1)+unmarks
	p.heapAt = roundUp(p.headerAt+headerWords+p.calls*resultWords, lineWords)
	d.signed += applied

	h := &p.header
	h[headerBacklogAt], h[headerLines], h[headerUnmarks], h[headerHeapAt] = backlogAt, lines, unmarks, p.heapAt
	h[headerChains], h[headerWanted], h[headerOutputLeft] = p.chains, p.wanted, p.outputRoom
	h[headerTicket], h[headerSigned], h[headerTurn] = int(p.ticket), int(d.signed), none
	if p.commits {
		// The commit also clears the last one's locks, however small it is itself.
		p.committers = d.commit.Items(max(p.chains, d.lastChains/4))
		h[headerTurn], d.turn, d.lastChains = d.turn, (d.turn+1)%turns, p.chains
		d.signed += uint32(p.committers)
	}
	for i, v := range h {
		w.set(p.headerAt+i, v)
	}

	from, to := 4*p.sendFrom, 4*(p.headerAt+headerWords)
	d.count.toDevice.Add(uint64(to - from))
	f.queue.Send(f.buffer, from, to)
	f.args = [...]cl.Arg{f.buffer.Arg(), cl.Ulong(p.headerAt), cl.Ulong(uint64(p.ticket))}
	after := f.other.queue.LastRun()
	run := func(k *cl.Kernel, items int) {
		if items > 0 {
			d.count.launches.Add(1)
			f.queue.Run(k, items, after, f.args[:])
			after = cl.Event{}
		}
	}
	run(d.apply, (max(lines, unmarks)+linesPerItem-1)/linesPerItem)
	run(d.execute, p.chains)
	run(d.commit, p.committers)
	run(d.gatherer, p.wanted)
	d.receive(f, f.buffer, 4*p.headerAt, w[4*p.headerAt:4*p.heapAt+p.expected])
	f.flying = true
	return f.queue.Start()
}

func (d *device) receive(f *frame, b *cl.Buffer, at int, dst []byte) {
	d.count.toHost.Add(uint64(len(dst)))
	f.queue.Receive(b, at, dst)
}

func (d *device) wait(f *frame) error {
	d.count.waits.Add(1)
	return f.queue.Wait()
}

// collect waits for a pass and checks its receipts. It returns the two parts of
// the heap, for which it waits again only if they are larger than expected.
func (d *device) collect(f *frame) (output, journal []byte, err error) {
	p, w := &f.pass, words(f.buffer.Host)
	f.flying = false
	if err := d.wait(f); err != nil {
		return nil, nil, err
	}
	header, heap := w.from(p.headerAt), w.from(p.heapAt)
	if err := p.checkReceipts(header); err != nil {
		return nil, nil, err
	}
	outputBytes, journalBytes := header.get(headerOutput), 8*header.get(headerJournal)
	if outputBytes > p.outputRoom || journalBytes > d.sizes.journal {
		return nil, nil, fmt.Errorf("the kernels report %d bytes of output and %d of journal, past their room", outputBytes, journalBytes)
	}
	journalAt := roundUp(outputBytes, 8)
	if end := journalAt + journalBytes; end > p.expected {
		d.receive(f, f.buffer, 4*p.heapAt+p.expected, heap[p.expected:end])
		err = d.wait(f)
	}
	return heap[:outputBytes:outputBytes], heap[journalAt:][:journalBytes:journalBytes], err
}

// exchange makes a trip without calls, while no batch is started.
func (d *device) exchange(p pass) error {
	f := &d.frames[0]
	f.pass = p
	if err := d.submit(f); err != nil {
		return err
	}
	_, _, err := d.collect(f)
	return err
}

func (d *device) drainBacklog() error {
	for !d.backlog.empty() {
		if err := d.exchange(pass{}); err != nil {
			return err
		}
	}
	d.backlog.bytes = d.backlog.bytes[:0] // those of kept lines
	return nil
}

// trimBacklog leaves no more than one pass can carry.
func (d *device) trimBacklog() error {
	if d.backlog.exceeds(d.sizes.backlog) {
		return d.drainBacklog()
	}
	return nil
}

// gather returns lines of the replica, which are valid until the next pass.
func (d *device) gather(lines []uint32) ([]byte, error) {
	if err := d.trimBacklog(); err != nil {
		return nil, err
	}
	p, w := &d.frames[0].pass, words(d.frames[0].buffer.Host)
	for i, line := range lines {
		w.set(i, int(line))
	}
	if err := d.exchange(pass{end: len(lines), wanted: len(lines), expected: len(lines) * hetm.LineSize}); err != nil {
		return nil, err
	}
	bytes, due := w.from(p.heapAt)[:p.expected], uint32(0)
	for i, line := range lines {
		due += lineProof(p.ticket, line, bytes[i*hetm.LineSize:][:hetm.LineSize])
	}
	if w.get(p.headerAt+headerGathered) != int(due) {
		return nil, errors.New("hetm_gather, or a transfer for it, did not run to its end: its lines do not match its receipt")
	}
	return bytes, nil
}
