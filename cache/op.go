package cache

import "time"

// MaxKeyLen is the longest key, in bytes. Keys may hold any byte.
const MaxKeyLen = 250

// Kind is what an operation does. Each wire command is a Kind and some Modifiers.
type Kind uint8

// The kinds of operation.
const (
	Get     Kind = iota // read an item; a touch is a Get with UpdateTTL and OmitValue
	Set                 // store Value
	Add                 // store Value if the key is absent
	Replace             // store Value if the key is present
	Append              // add Value after the stored one, keeping flags and expiry
	Prepend             // add Value before the stored one, keeping flags and expiry
	Delete              // remove the item
	Incr                // add Delta to a decimal value, wrapping at 2^64
	Decr                // subtract Delta from a decimal value, stopping at 0
)

// Modifier changes what a Kind does. Modifiers that do not apply are ignored.
type Modifier uint16

// The modifiers, with the meta protocol's letters.
const (
	// CompareCAS (C) makes a change depend on the item's CAS value being
	// Op.CAS; Add ignores it. On Get, a match omits the value.
	CompareCAS Modifier = 1 << iota
	// SetCAS (E) gives a changed item Op.NewCAS as its CAS value.
	SetCAS
	// UpdateTTL (T) makes Get, Incr, Decr and a Delete that keeps the item set
	// its expiry from Op.TTL.
	UpdateTTL
	// Vivify (N) creates a missing item with Op.VivifyTTL: empty for Get, which
	// wins it; Op.Initial for Incr and Decr; Op.Value for Append and Prepend.
	Vivify
	// Recache (R) makes a Get win an item that would expire before one stored
	// now with Op.RecacheTTL, if no one has won it.
	Recache
	// Claim makes a Get win a stale item that no one has won, as mg does.
	Claim
	// Invalidate (I) makes Delete mark the item stale instead. With CompareCAS,
	// Set and Replace accept an older CAS value and store a stale item.
	Invalidate
	// DropValue (x) makes Delete empty the value and keep the item.
	DropValue
	// OmitValue makes Get leave Result.Value nil.
	OmitValue
	// NoBump (u) makes Get leave the item's recency alone.
	NoBump
	// Fresh makes DropValue leave a new item, as md's x does: it has Op.Flags,
	// and expires only under UpdateTTL.
	Fresh
	// TouchFirst makes Recache judge the expiry that UpdateTTL sets, not the old one.
	TouchFirst
	// Supersede makes a write that ends in NoMemory remove the old value, as a
	// plain Set does.
	Supersede

	// restoring makes Set take its marks from Op.Initial and its idle seconds from Op.Delta.
	restoring
)

// TTL is a lifetime as memcached counts it: 0 is forever, a negative one has
// already ended, up to 30 days it is in seconds, and above that a Unix time.
//
// Do not convert a time.Duration to it, which would pass for a Unix time. Use [For].
type TTL int64

// For returns the TTL of a lifetime of any length; 0 is forever. It is rounded
// up to whole seconds, and the first of those is the one already under way.
func For(lifetime time.Duration) TTL {
	ttl := TTL(lifetime / time.Second)
	switch {
	case lifetime < 0:
		return -1
	case lifetime%time.Second > 0:
		ttl++
	}
	if ttl > maxRelative {
		ttl += longLifetime
	}
	return ttl
}

// Op is one operation on one key, with its result.
type Op struct {
	Key        []byte   // 1 to MaxKeyLen bytes
	Value      []byte   // what a store brings
	Pages      Pages    // takes the place of Value; see Cache.Reserve
	Kind       Kind     // Get, if left zero
	Modifiers  Modifier // any number of them, joined by |
	Flags      uint32   // stored with the value, and opaque to the cache
	TTL        TTL      // of a stored item, or under UpdateTTL
	VivifyTTL  TTL      // of an item that Vivify creates
	RecacheTTL TTL      // what Recache compares the item's remaining life with
	CAS        uint64   // what CompareCAS expects
	NewCAS     uint64   // what SetCAS gives
	Delta      uint64   // what Incr adds and Decr subtracts
	Initial    uint64   // the counter that Vivify creates

	Result Result // filled in by running the operation
}

// Status is how an operation ended.
type Status uint8

// The statuses.
const (
	OK        Status = iota + 1
	NotFound         // no such item
	NotStored        // Add found the key; Replace, Append or Prepend did not
	Exists           // the CAS value differs
	NotNumber        // Incr or Decr met a value that is not a 64-bit decimal
	TooLarge         // the value would pass Options.MaxValue; nothing changed
	NoMemory         // full under Options.NoEvict, or of held Pages; a plain Set removes the old value
	BadKey           // the key is empty or longer than MaxKeyLen
	Closed           // the cache has been closed
)

// Mark is a fact about the item that an operation met.
type Mark uint8

// The marks.
const (
	Stale      Mark = 1 << iota // X: the item was invalidated
	AlreadyWon                  // Z: an earlier Get won the right to recache it
	Won                         // W: this Get won that right
	Fetched                     // h: it had been read since it was stored
	Created                     // Vivify made it
	Expired                     // the key was there but had expired, and is now gone
	Unchanged                   // Get's CompareCAS matched, so Value is omitted
)

// Result is what an operation found or did. Beyond Status and the Expired mark,
// its fields are set only when Status is OK.
type Result struct {
	// Value is what Get read. It belongs to the batch or transaction.
	Value []byte
	// Pages is instead a large value that Get read under Batch.InPlace. The caller must release it.
	Pages  Pages
	CAS    uint64 // the item's CAS value, which every change replaces
	Number uint64 // the value after Incr or Decr
	Flags  uint32 // the item's
	Size   uint32 // the length of the stored value, or of the one that Delete removed
	// TTL is the seconds left after the operation, and OldTTL before its
	// UpdateTTL. Both are -1 for an item that never expires.
	TTL, OldTTL int32
	Idle        uint32 // for Get, seconds since the item was last stored or read
	Status      Status // how the operation ended
	Marks       Mark   // what it learnt of the item
}
