package space

import "math"

// safeShare is the part of the limit, as a divisor, that one reader's holds may take.
const safeShare = 4

// weigh follows a change to the queues of large values. Each may begin and end
// in a block that it shares.
func (h *Heap) weigh() {
	l, heaviest := &h.large, int64(0)
	all := (l.bytes[Probation]+l.bytes[Main])>>h.Shift + 2*(l.queues[Probation].len+l.queues[Main].len)
	if int64(all) > h.limit.Load()/safeShare {
		heaviest = int64(l.longest>>h.Shift + 2)
	}
	if l.heaviest.Load() != heaviest {
		l.heaviest.Store(heaviest)
	}
}

// SafeHolds returns how many large values may be held at once, whichever they
// are, within about a quarter of the limit. It is at least 1.
func (h *Heap) SafeHolds() int {
	heaviest := h.large.heaviest.Load()
	if heaviest == 0 {
		return math.MaxInt
	}
	return int(max(1, h.limit.Load()/safeShare/heaviest))
}
