package model

import "math"

// Placement is a cache whose memory is a pool of blocks, shared by its items and
// an index that is sized to them.
type Placement struct {
	Partitions int
	// Bytes is the memory, and BlockBytes the unit in which it is handed out.
	Bytes, BlockBytes float64
	// MostItems is what the largest index may hold.
	MostItems float64
	// Index gives the least and the most sets that a full cache keeps for so many items.
	Index    func(items float64) (least, most float64)
	SetBytes float64
	// OpenBlocks is how many blocks are being filled, and so are half empty on average.
	OpenBlocks float64
	// Up to Shelter bytes of small items are not evicted for large ones, until a
	// cacheful has been stored after them by their Weight.
	Shelter float64
}

// Footprint is the distribution of the bytes that an item takes, with its share
// of the end of a block that no item fits.
type Footprint struct {
	Mean, Variance float64
	// SmallShare is the share of items that are not large, and SmallBytes their part of Mean.
	SmallShare, SmallBytes float64
	// Weight is the mean by which storing an item ages small ones.
	Weight float64
}

// Occupancy is what becomes of distinct keys that are each stored once.
type Occupancy struct {
	Held, Evicted float64
	Sets          float64 // in the index
	IndexBound    bool    // the index is full before the memory is
}

// Fill predicts the occupancy after storing so many keys.
func (p Placement) Fill(keys float64, f Footprint) Occupancy {
	sets := func(items float64) float64 {
		least, most := p.Index(items)
		return (least + most) / 2
	}
	// Each partition's index ends in a block that is half used, too.
	room := p.Bytes - (p.OpenBlocks+float64(p.Partitions))*p.BlockBytes/2
	byBytes := bisect(0, room/f.Mean, func(items float64) bool { return items*f.Mean+sets(items)*p.SetBytes > room })
	if f.Variance == 0 {
		byBytes = math.Floor(byBytes)
	}
	// The count of items is checked only as a block is opened.
	bySlots := p.MostItems + max(0, p.OpenBlocks-1)/2*p.BlockBytes/f.Mean
	held := min(keys, byBytes, bySlots)
	// The latest keys are held, but small items reach further back than large ones.
	if f.SmallShare > 0 && f.SmallBytes < f.Mean {
		aged := p.Bytes/f.Weight + p.OpenBlocks*p.BlockBytes/2/f.SmallBytes // a block's age counts from when it is full
		if small := min(keys, aged, p.Shelter/f.SmallBytes, bySlots); small > held {
			large := (room - small*f.SmallBytes - sets(small*f.SmallShare)*p.SetBytes) / (f.Mean - f.SmallBytes)
			held = small*f.SmallShare + min(keys, large)*(1-f.SmallShare)
		}
	}
	return Occupancy{Held: held, Evicted: keys - held, Sets: sets(held), IndexBound: bySlots < byBytes}
}

// Holds reports whether so many keys are all but sure to fit: with the index at
// its largest, every open block empty, and sizes well above their mean.
func (p Placement) Holds(keys float64, f Footprint) bool {
	const deviations = 3
	_, sets := p.Index(keys)
	bytes := keys*f.Mean + deviations*math.Sqrt(keys*f.Variance) + sets*p.SetBytes
	return keys <= p.MostItems && bytes+(p.OpenBlocks+float64(p.Partitions))*p.BlockBytes <= p.Bytes
}
