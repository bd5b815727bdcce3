package hetm

// Device is a discrete processor with its own replica of the region and its own
// guest TM. It shares no memory with the host: it copies what it is given before
// a call returns.
//
// A device keeps two bitmaps with a bit per granule. A speculative commit marks
// what it wrote in the write bitmap, first copying each newly marked granule to
// the shadow, and marks what it read or wrote in the read bitmap. A reduction
// marks the write bitmap alone.
//
// The region calls one method at a time, except that Fetch may overlap the next
// Launch, and Counters may overlap anything. After an error, or a call slower
// than Options.DeviceTimeout, it calls Close and then tries Open again.
type Device interface {
	// Open allocates a zeroed replica and prepares the kernels. It may be slow.
	Open(Config) error
	// Validate receives a cut of the CPU's logs, keeps it for Apply, and returns
	// the partitions in which it writes a granule of the read bitmap.
	Validate(log []*Chunk) (Partitions, error)
	// Apply follows each Validate. It restores the partitions in discard from
	// the shadow and clears their bits. Then it applies the log, whose entries
	// come in any order: each line must end with the bytes of its highest stamp.
	// A line that the device has only reduced goes to the shadow too, and the
	// round's reductions are folded into it again. Entries in the partitions in
	// keep are not applied; their lines join the next Seal instead. No Seal
	// follows a round that loses all its work.
	Apply(discard, keep Partitions) error
	// Launch runs b.Calls and fills b.Results and b.Output. If fresh, the
	// replica holds every CPU write acknowledged before the batch was formed,
	// so a call that writes nothing and reads no granule of the write bitmap is
	// Committed and marks nothing. full reports a shadow at least half used.
	Launch(b *Batch, fresh bool) (full bool, err error)
	// Seal ends the round. It copies the written granules to an outbox on the
	// device, clears the bitmaps and the shadow, and returns the bytes copied.
	Seal() (int, error)
	// Fetch replaces dst's contents with the outbox.
	Fetch(dst *Chunk) error
	// Read copies bytes of the replica, for Region.Check.
	Read(addr int, dst []byte) error
	// Counters returns totals that carry on across Close and Open.
	Counters() Counters
	// Close frees what Open allocated.
	Close() error
}

// Config is what a device needs to know of a region.
type Config struct {
	Size       int       // a multiple of Partitions times Granule
	Partitions int       // equal parts, which are rolled back one by one
	Granule    int       // bytes for each bit of the bitmaps
	ShadowSize int       // a call that would pass it has the status Capacity
	Kernels    []*Kernel // indexed by Call.Kernel
}

// Counters are a device's own statistics.
type Counters struct {
	BytesToDevice, BytesToHost uint64 // that crossed the bus
	Conflicts                  uint64 // attempts aborted by another kernel thread

	// A device that is driven through a queue of commands also counts these.
	Launches  uint64 // kernels launched
	Waits     uint64 // times the host waited to read from it
	WorkItems uint64 // that batches ended on: those that ran again count once
	Widest    uint64 // the most work-items in one launch of calls
}

// Kernel is a transaction that a device can run, in each form that it has. A
// device that lacks the form it needs gives every call the status Capacity.
type Kernel struct {
	// Func runs one call on an emulated device, and appends its output to out.
	// It may use nothing but its arguments. ErrCapacity sends the call to the
	// CPU; any other error is a user abort, which keeps the output.
	Func func(tx Tx, in, out []byte) ([]byte, error)
	// Prefetch, if set, warms the lines that Func will need, a few calls ahead.
	// It is called with step 0, and then with 1 and 2 while it returns true; a
	// step may peek at what the one before has fetched.
	Prefetch func(v View, in []byte, step int) (more bool)
	// Verify, if set, checks on the host the output of each call that committed or
	// aborted, before any result of its batch is released or merged. An error is
	// a device fault. It may use nothing but its arguments.
	Verify func(in, out []byte) error
	// Source is OpenCL C that defines a function called Name.
	Source, Name string
}

// Chunk is a piece of a log: runs of whole lines, with their bytes.
type Chunk struct {
	Entries []Entry // one line may be in several
	Data    []byte  // each entry's lines, one entry after another
}

// Entry is a run of lines that one commit wrote.
type Entry struct {
	Line, Lines uint32 // the address and length, in units of LineSize
	Stamp       uint64 // the commit's timestamp; unused in an outbox
}

// Bytes returns the address and length in bytes.
func (e Entry) Bytes() (addr, n int) { return int(e.Line) * LineSize, int(e.Lines) * LineSize }

func (c *Chunk) add(replica []byte, e Entry) {
	addr, n := e.Bytes()
	c.Entries = append(c.Entries, Entry{})
	last := &c.Entries[len(c.Entries)-1] // in place: copying e whole would stall
	last.Line, last.Lines, last.Stamp = e.Line, e.Lines, e.Stamp
	c.Data = append(c.Data, replica[addr:addr+n]...)
}

func (c *Chunk) reset() { c.Entries, c.Data = c.Entries[:0], c.Data[:0] }
