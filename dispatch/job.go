package dispatch

import (
	"errors"
	"fmt"

	"github.com/hetmcached/hetmcached/hetm"
)

// Transaction is a kind of request. J is the caller's own type for the inputs
// and outputs of one job; i is the request's index in it.
type Transaction[J any] struct {
	// CPU runs the request on the CPU. It may return hetm.ErrAgain and hetm.ErrStop.
	CPU func(tx hetm.Tx, data J, i int) error

	// Kernel runs it on the device.
	Kernel *hetm.Kernel
	// Encode appends the kernel's input to dst, once for each launch.
	Encode func(dst []byte, data J, i int) []byte
	// Decode, if set, receives the kernel's output, once, when the request is
	// final. out is valid only during the call.
	Decode func(data J, i int, out []byte)
}

// Side is where a request would rather run.
type Side uint8

// The sides. Requests that are likely to conflict should have the same home.
const (
	Anywhere Side = iota
	CPU
	Device
)

// String returns the name of the constant.
func (s Side) String() string {
	if s > Device {
		return fmt.Sprintf("Side(%d)", uint8(s))
	}
	return [...]string{"Anywhere", "CPU", "Device"}[s]
}

// Request is one instance of a transaction.
type Request struct {
	// Kind indexes the transactions given to New.
	Kind uint8
	// Home is where it would rather run; the Mode decides how firmly.
	Home Side
	// Partition, below 64, groups requests that migrate together.
	Partition uint8
	// Lane orders requests, and counts modulo hetm.Lanes.
	Lane uint16
	// Strand splits a lane: requests on different strands of one need no order,
	// so a device with work-items to spare may run them side by side.
	Strand uint32

	onlyCPU  bool  // it has no kernel, or the device has given up on it
	counted  bool  // it is in the statistics
	failures uint8 // launches that did not commit it

	// Err is nil once the request has committed, or else why it aborted.
	Err error
}

// Errors of requests that ran on the device, or could run only there. One that
// is too large for it gets hetm.ErrCapacity.
var (
	ErrAborted  = errors.New("dispatch: the kernel aborted the transaction")
	ErrNoDevice = errors.New("dispatch: the transaction has only a kernel, and no device is up")
)

// Job is the requests that one caller submits together. The zero value is
// ready. Reuse a job, with the same dispatcher, to avoid allocation.
type Job[J any] struct {
	// Data is passed to the functions of each request's Transaction.
	Data J
	// Requests must not change from Run or Submit until the job has ended.
	Requests []Request
	// OutputLimit bounds the bytes that Decode receives in one Run; requests
	// past it run on the CPU. Zero means hetm.MaxOutput for each launch.
	OutputLimit int

	owner      *Dispatcher[J] // of onCPU
	submitted  bool           // and not yet handed back
	lastSeat   int
	kernelOnly bool // some request has no CPU function
	done       []bool
	left       int
	onCPU      func(hetm.Tx, int) error
	stopped    bool // by the caller's hetm.ErrStop

	offer       []int32 // what the device may take
	blocked     laneSet
	needsDevice bool // the offer has a request with no CPU function
	served      bool // the device has had its own share
	robbed      bool // the device has taken the job from CPUQ
	cpuNext     bool // Submit has routed it to the CPU
	migrating   bool // it holds a place in the migration buffer
	visit       visit
	output      int

	// While the job is queued, these are guarded by Dispatcher.mu.
	next   *Job[J]
	size   int
	seat   *seat
	ready  chan signal
	notify func() // Submit's callback, which stands in for ready
}

// signal is why a waiting job is woken. At most one of each is pending.
type signal uint8

const (
	handedBack signal = iota // it has left its queue
	nudged                   // a seat has come free
)

func (j *Job[J]) checkOwned() {
	if j.submitted {
		panic("dispatch: a submitted job was used before its ready function was called")
	}
}

// handBack returns a dequeued job to its caller.
func (j *Job[J]) handBack() {
	if notify := j.notify; notify != nil {
		j.notify = nil
		j.submitted = false
		notify()
	} else {
		j.ready <- handedBack
	}
}

// Done reports whether request i has ended. It is final once Run returns.
func (j *Job[J]) Done(i int) bool { return j.done[i] }

func (j *Job[J]) finish(i int, err error) {
	j.Requests[i].Err, j.Requests[i].counted, j.done[i] = err, true, true
	j.left--
}

type laneSet [hetm.Lanes / 64]uint64

func (s *laneSet) or(lane uint16, bit uint64) { s[lane%hetm.Lanes/64] |= bit << (lane % 64) }
func (s *laneSet) bit(lane uint16) uint64     { return s[lane%hetm.Lanes/64] >> (lane % 64) & 1 }
