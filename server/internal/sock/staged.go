package sock

import (
	"net"
	"sync"
)

// recordSize is the most plaintext in a TLS record.
const recordSize = 16 << 10

var records = sync.Pool{New: func() any { return new([recordSize]byte) }}

// staged is a Stream over a connection that can only block, such as TLS. It
// blocks on memory of its own, and copies.
type staged struct {
	conn   net.Conn
	small  [1024]byte // what an idle connection waits on
	unread []byte
	out    *[recordSize]byte // filled by Write, sent by WaitWrite
	outLen int
}

func (s *staged) Run(ready func() bool) error {
	var large *[recordSize]byte
	for !ready() {
		// A read that filled the small buffer probably left more behind.
		buf := s.small[:]
		if large != nil {
			buf = large[:]
		}
		n, err := s.conn.Read(buf)
		if n == 0 && err != nil {
			return err
		}
		if n < len(s.small) && large != nil {
			buf = s.small[:copy(s.small[:], buf[:n])]
			records.Put(large)
			large = nil
		} else if n == len(s.small) && large == nil {
			large = records.Get().(*[recordSize]byte)
		}
		s.unread = buf[:n]
	}
	return nil
}

func (s *staged) Read(p []byte) (int, error) {
	n := copy(p, s.unread)
	s.unread = s.unread[n:]
	return n, nil
}

func (s *staged) Poll(p []byte) (int, error) { return s.Read(p) }

func (s *staged) Write(bufs [][]byte) (n int, wait bool, err error) {
	s.out = records.Get().(*[recordSize]byte)
	for i := 0; i < len(bufs) && n < recordSize; i++ {
		n += copy(s.out[n:], bufs[i])
	}
	s.outLen = n
	return n, true, nil
}

func (s *staged) WaitWrite() error {
	_, err := s.conn.Write(s.out[:s.outLen])
	records.Put(s.out)
	s.out = nil
	return err
}
