package testdevice

import "time"

// EndLongRest is for each turn of a load that began at start, and that lasts until
// adaptive dispatch has used the device. One stall of the machine during a device
// call can cost the device a rest of over a minute, which two idle seconds cancel.
// So a load that has met a back-off and drags on leaves such gaps, in all its
// goroutines at once.
func EndLongRest(start time.Time, backOffs uint64) {
	const load, gap = 3 * time.Second, 2500 * time.Millisecond
	if at := time.Since(start) % (load + gap); backOffs > 0 && at > load {
		time.Sleep(load + gap - at)
	}
}
