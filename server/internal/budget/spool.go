package budget

// heapSpool is the most that a spool keeps on the heap.
const heapSpool = 4 << 10

// Spool collects bytes whose final size is unknown: on the heap while they are
// few, then in a parked lease, then in a file. Only Bytes ever waits for memory.
// A spool must not be copied once used.
type Spool struct {
	leases  [2]Lease // it grows from one into the other
	current int
	data    []byte    // the content, unless that is in a file
	live    [1][]byte // data, as Park wants it
	size    int
}

// Spool returns an empty spool.
func (b *Budget) Spool() *Spool { return &Spool{leases: [2]Lease{b.Lease(), b.Lease()}} }

// Len is the number of bytes held.
func (s *Spool) Len() int { return s.size }

func (s *Spool) resume() (*File, error) {
	if l := &s.leases[s.current]; l.held {
		return l.Resume()
	}
	return nil, nil
}

func (s *Spool) park() {
	if l := &s.leases[s.current]; l.held {
		s.live[0] = s.data
		l.Park(s.live[:])
	}
}

// Append adds p at the end. After a failure the spool is good only for Reset.
func (s *Spool) Append(p []byte) error {
	file, err := s.resume()
	if err != nil {
		return err
	}
	defer s.park()
	s.size += len(p)
	if file == nil && s.size > max(cap(s.data), heapSpool) {
		if file, err = s.grow(); err != nil {
			return err
		}
	}
	if file != nil {
		return file.Append(p)
	}
	s.data = append(s.data, p...)
	return nil
}

// grow makes room for size bytes, in place if it can, and returns the file if it took one.
func (s *Spool) grow() (*File, error) {
	old, next := &s.leases[s.current], &s.leases[1-s.current]
	roomy := s.size + s.size/2
	if mem := old.tryExtend(roomy); mem != nil {
		s.data = mem[:len(s.data)]
		return nil, nil
	}
	s.current = 1 - s.current
	defer old.Release()
	if mem := next.TryAcquire(roomy); mem != nil {
		s.data = append(mem[:0], s.data...)
		return nil, nil
	}
	file, err := next.budget.newFile(s.data)
	s.data = nil
	next.held, next.file, next.lost = true, file, err
	return file, err
}

// Load fills p with the bytes from offset on.
func (s *Spool) Load(p []byte, offset int) error {
	file, err := s.resume()
	if err != nil {
		return err
	}
	defer s.park()
	if file != nil {
		return file.Load(p, offset)
	}
	copy(p, s.data[offset:])
	return nil
}

// Bytes returns the content in one piece, which stays in memory until Reset.
// Reset must follow before the caller waits for a client.
func (s *Spool) Bytes() ([]byte, error) {
	file, err := s.resume()
	if file != nil {
		return s.leases[s.current].Reload()
	}
	return s.data, err
}

// Reset empties the spool and gives back what it held.
func (s *Spool) Reset() {
	s.leases[s.current].Release()
	if cap(s.data) > heapSpool {
		s.data = nil
	}
	s.data, s.live[0], s.size = s.data[:0], nil, 0
}
