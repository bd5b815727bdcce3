package cache

import (
	"errors"

	"github.com/hetmcached/hetmcached/cache/internal/space"
	"github.com/hetmcached/hetmcached/hetm"
)

// txn is the cache as one transaction sees it, on either side.
type txn struct {
	tx hetm.Tx
	*layout
	moment
	scratch *scratch
	buffer  []byte // where values are read to; it shrinks as they are
	host    *host  // nil on the device

	// The operation in progress.
	hash  uint64
	cas   uint64
	guess guess
	room  space.Room
	effect
	shard shard
	found entry
	lack  lack // with errLacks
}

// host is what a transaction has only on the CPU. Nothing here waits.
type host struct {
	*Cache
	state   *opState // of the operation in progress
	writer  space.Writer
	inPlace bool    // large values are returned as holds
	staged  staging // the large value that the operation is to store
	// denied makes the operation end in NoMemory where it would lack memory.
	denied bool
	// redrew says that an operation has had a CAS value above those drawn for later ones.
	redrew bool
}

// scratch is an operation's working memory. It lives on the heap, since
// whatever is passed to a hetm.Tx escapes.
type scratch [scratchSize]byte

const (
	scratchItem   = 3 * setSize // after the key's two sets, and one more
	scratchDigits = scratchItem + largestItem
	scratchSize   = scratchDigits + MaxInline
)

func (s *scratch) set(which int) *[setSize]byte { return (*[setSize]byte)(s[which*setSize:]) }
func (s *scratch) item() []byte                 { return s[scratchItem:scratchDigits] }
func (s *scratch) digits() []byte               { return s[scratchDigits:] }

// opState is what the cache keeps of an operation until it is settled.
type opState struct {
	hash  uint64
	cas   uint64 // the CAS value for a change, drawn beforehand
	guess guess
	effect
	room space.Room // for a new item; its Size is 0 if there is none
	pin  space.Hold // on the large value that it read
}

// guess is where a key's slot probably is, for as long as its partition has the shape.
type guess struct {
	shape shape
	slot  int // its address, or 0
}

// effect is what an operation tells the host, which keeps all the accounts.
// They are made only once it is final.
type effect struct {
	slot    int // the number of the slot that it used
	use     use
	changed bool // it wrote, so the rest is set

	linksPages bool // to the staged value
	generation uint32
	placed     int32     // bytes of its room that now hold an item
	expiry     seconds   // that it gave to the item at addr
	addr       int       //
	movedTo    int       // 1 plus the slot to which the earlier resident of slot went, or 0
	unlinked   uint64    // the slot word of the item that it removed or replaced, or 0
	dropped    space.Ref // the large value that no item points to any more, or 0
}

// runOn is run for an operation on the CPU. The room and the pin that it takes
// are in s at once, so that they are not lost if the transaction is cut short.
func (t *txn) runOn(op *Op, s *opState) error {
	t.hash, t.cas, t.guess, t.host.state = s.hash, s.cas, s.guess, s
	err := t.run(op)
	if t.changed {
		s.effect = t.effect
	} else {
		s.slot, s.use, s.changed = t.slot, t.use, false
	}
	return err
}

// change marks the operation as one that wrote.
func (t *txn) change() *effect {
	e := &t.effect
	if !e.changed {
		e.changed, e.linksPages, e.placed, e.expiry, e.addr, e.movedTo, e.unlinked, e.dropped = true, false, 0, never, 0, 0, 0, 0
	}
	return e
}

// lack is something that an operation needs, and that only work outside a
// transaction can supply.
type lack struct {
	what  want
	bytes int         // of wantRoom and wantBuffer
	queue space.Queue // of wantRoom
	found bool        // of wantPages: txn.found is the key's item
}

type want uint8

const (
	wantRoom   want = iota // in a segment
	wantSlot               // in the key's shard
	wantPages              // with the value in them
	wantBuffer             // for the value read
	wantCPU                // only a kernel lacks this
)

// errLacks ends an operation that cannot go on, and undoes it.
var errLacks = errors.New("cache: the operation lacks something")

func (t *txn) lacks(l lack) error {
	t.lack = l
	return errLacks
}
