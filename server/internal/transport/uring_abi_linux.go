//go:build amd64 || arm64

package transport

import (
	"errors"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// From <linux/io_uring.h>.
const (
	setupCQSize       = 1 << 3
	setupSubmitAll    = 1 << 7
	setupTaskrunFlag  = 1 << 9
	setupSingleIssuer = 1 << 12
	setupDeferTaskrun = 1 << 13

	offsetSubmissions = 0x10000000
	registerBufRing   = 22

	enterGetEvents = 1 << 0
	enterExtArg    = 1 << 3

	ringOverflowed = 1 << 1
	ringHasWork    = 1 << 2

	opPollAdd = 6
	opCancel  = 14
	opSend    = 26
	opRecv    = 27

	sqeBufferSelect = 1 << 5
	recvPollFirst   = 1 << 0
	cqeHasBuffer    = 1 << 0
	cqeBufferShift  = 16
)

type ringParams struct {
	sqEntries, cqEntries, flags uint32
	_                           [7]uint32
	sq                          struct {
		head, tail, _, _, flags, _, array uint32
		_                                 [3]uint32
	}
	cq struct {
		head, tail, _, _, _, entries uint32
		_                            [4]uint32
	}
}

type submission struct {
	op, flags uint8
	ioprio    uint16
	fd        int32
	_         uint64
	addr      uint64
	size      uint32
	opFlags   uint32
	tag       uint64
	_         [3]uint64
}

type completion struct {
	tag    uint64
	result int32
	flags  uint32
}

// providedBuffer is an entry of a buffer ring. The first one's last two bytes are the ring's tail.
type providedBuffer struct {
	addr  uint64
	size  uint32
	id, _ uint16
}

const (
	submissions = 512
	completions = 4 * submissions
	maxBuffers  = 512
	// bufferStride keeps the buffers' first lines out of each other's cache sets.
	bufferStride = MaxData + 192
	bufferTable  = maxBuffers * int(unsafe.Sizeof(providedBuffer{}))
)

// queues is the memory that a process shares with the kernel for one io_uring.
type queues struct {
	fd     int
	mapped [][]byte

	sqTail, sqFlags, cqHead, cqTail *atomic.Uint32
	sq                              *[submissions]submission
	cq                              *[completions]completion
	tail                            uint32 // of sq, which the kernel sees at the next enter
	queued                          uint32 // submissions that it has not taken

	table     *[maxBuffers]providedBuffer
	tableTail uint16
	buffers   []byte

	timeout unix.Timespec
	wait    struct{ _, _, timeout uint64 }
}

// With deferred, the kernel completes requests only inside enter, and all at once.
// That is cheaper, but polling the ring's descriptor does not show that they are due.
func (q *queues) open(deferred bool) error {
	params := ringParams{cqEntries: completions, flags: setupCQSize | setupSubmitAll | setupSingleIssuer}
	if deferred {
		params.flags |= setupTaskrunFlag | setupDeferTaskrun
	}
	fd, _, errno := unix.Syscall(unix.SYS_IO_URING_SETUP, submissions, uintptr(unsafe.Pointer(&params)), 0)
	if errno != 0 {
		return errno
	}
	q.fd = int(fd)
	if err := q.mapMemory(&params); err != nil {
		q.close()
		return err
	}
	return nil
}

func (q *queues) mapMemory(params *ringParams) (failure error) {
	mmap := func(fd int, offset int64, size, flags int) []byte {
		b, err := unix.Mmap(fd, offset, size, unix.PROT_READ|unix.PROT_WRITE, flags)
		if failure = errors.Join(failure, err); err == nil {
			q.mapped = append(q.mapped, b)
		}
		return b
	}
	rings := mmap(q.fd, 0, max(int(params.sq.array)+4*submissions, int(params.cq.entries)+int(unsafe.Sizeof(*q.cq))), unix.MAP_SHARED)
	sq := mmap(q.fd, offsetSubmissions, int(unsafe.Sizeof(*q.sq)), unix.MAP_SHARED)
	own := mmap(-1, 0, bufferTable+maxBuffers*bufferStride, unix.MAP_PRIVATE|unix.MAP_ANON)
	if failure != nil {
		return failure
	}
	_ = unix.Madvise(own, unix.MADV_NOHUGEPAGE) // most of it is never touched
	word := func(offset uint32) *atomic.Uint32 { return (*atomic.Uint32)(unsafe.Pointer(&rings[offset])) }
	q.sqTail, q.sqFlags, q.cqHead, q.cqTail = word(params.sq.tail), word(params.sq.flags), word(params.cq.head), word(params.cq.tail)
	q.sq, q.cq = (*[submissions]submission)(unsafe.Pointer(&sq[0])), (*[completions]completion)(unsafe.Pointer(&rings[params.cq.entries]))
	for i := range uint32(submissions) {
		word(params.sq.array + 4*i).Store(i)
	}
	q.table, q.buffers = (*[maxBuffers]providedBuffer)(unsafe.Pointer(&own[0])), own[bufferTable:]
	q.wait.timeout = uint64(uintptr(unsafe.Pointer(&q.timeout)))
	registration := struct {
		table   uint64
		entries uint32
		_       [7]uint32
	}{table: address(own), entries: maxBuffers}
	if _, _, errno := unix.Syscall6(unix.SYS_IO_URING_REGISTER, uintptr(q.fd), registerBufRing, uintptr(unsafe.Pointer(&registration)), 1, 0, 0); errno != 0 {
		return errno
	}
	return nil
}

func (q *queues) close() {
	_ = unix.Close(q.fd)
	for _, b := range q.mapped {
		_ = unix.Munmap(b)
	}
}

// address is for memory that is not on a stack, and so never moves.
func address(b []byte) uint64 { return uint64(uintptr(unsafe.Pointer(&b[0]))) }

func (q *queues) buffer(id uint16) []byte { return q.buffers[int(id)*bufferStride:][:MaxData] }

// provide lets the kernel receive into these buffers.
func (q *queues) provide(ids []uint16) {
	for _, id := range ids {
		b := &q.table[q.tableTail%maxBuffers]
		b.addr, b.size, b.id = address(q.buffer(id)), MaxData, id
		q.tableTail++
	}
	first := &q.table[0].id
	(*atomic.Uint32)(unsafe.Pointer(first)).Store(uint32(*first) | uint32(q.tableTail)<<16)
}

// enter submits what is queued and has the kernel complete what it can. It waits
// up to timeout for this many completions.
func (q *queues) enter(least uintptr, timeout time.Duration) {
	var n uintptr
	var errno unix.Errno
	q.sqTail.Store(q.tail)
	switch {
	case timeout == 0:
		n, _, errno = unix.RawSyscall6(unix.SYS_IO_URING_ENTER, uintptr(q.fd), uintptr(q.queued), 0, enterGetEvents, 0, 0)
	case timeout < 0:
		n, _, errno = unix.Syscall6(unix.SYS_IO_URING_ENTER, uintptr(q.fd), uintptr(q.queued), least, enterGetEvents, 0, 0)
	case timeout <= briefWait:
		q.timeout = unix.NsecToTimespec(int64(timeout))
		n, _, errno = unix.RawSyscall6(unix.SYS_IO_URING_ENTER, uintptr(q.fd), uintptr(q.queued), least, enterGetEvents|enterExtArg,
			uintptr(unsafe.Pointer(&q.wait)), unsafe.Sizeof(q.wait))
	default:
		q.timeout = unix.NsecToTimespec(int64(timeout))
		n, _, errno = unix.Syscall6(unix.SYS_IO_URING_ENTER, uintptr(q.fd), uintptr(q.queued), least, enterGetEvents|enterExtArg,
			uintptr(unsafe.Pointer(&q.wait)), unsafe.Sizeof(q.wait))
	}
	switch errno {
	case 0:
		q.queued -= uint32(n)
	case unix.EINTR, unix.ETIME, unix.EAGAIN, unix.EBUSY, unix.EBADR, unix.ENOMEM: // the next call takes up from here
	default:
		panic("transport: io_uring_enter: " + errno.Error())
	}
}
