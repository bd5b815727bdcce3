package null

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"io"
	"net"
	"strconv"
	"sync"
	"syscall"
	"time"

	"github.com/hetmcached/hetmcached/loadgen/internal/workload"
)

const (
	// maxLine fits a get of 1,000 keys of the largest size.
	maxLine   = 256 << 10
	flushSize = 64 << 10
)

// Serve answers connections until ctx is cancelled, and closes the listener.
func Serve(ctx context.Context, listener net.Listener, valueSize int) error {
	var connections sync.WaitGroup
	defer connections.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	context.AfterFunc(ctx, func() { listener.Close() })
	for {
		conn, err := listener.Accept()
		if err != nil {
			select {
			case <-ctx.Done():
				return nil
			default:
				return err
			}
		}
		connections.Go(func() {
			defer conn.Close()
			defer context.AfterFunc(ctx, func() { conn.Close() })()
			respond(conn, valueSize)
		})
	}
}

// session gathers replies and writes them just before it would wait for input.
type session struct {
	conn      io.ReadWriter
	out       []byte
	valueSize int
	// headerEnd is what follows the key in a VALUE line.
	headerEnd string
}

func respond(conn io.ReadWriter, valueSize int) {
	s := &session{conn: conn, valueSize: valueSize, headerEnd: fmt.Sprintf(" 0 %d\r\n", valueSize)}
	in := bufio.NewReaderSize(s, maxLine)
	for {
		line, err := in.ReadSlice('\n')
		if err != nil || s.answer(in, bytes.TrimSuffix(line[:len(line)-1], []byte("\r"))) != nil {
			return
		}
	}
}

func (s *session) Read(p []byte) (int, error) {
	if err := s.flushAbove(0); err != nil {
		return 0, err
	}
	return s.conn.Read(p)
}

func (s *session) flushAbove(size int) error {
	if len(s.out) <= size {
		return nil
	}
	_, err := s.conn.Write(s.out)
	s.out = s.out[:0]
	return err
}

func cutWord(text []byte) (word, rest []byte) {
	if i := bytes.IndexByte(text, ' '); i >= 0 {
		return text[:i], text[i+1:]
	}
	return text, nil
}

func (s *session) answer(in *bufio.Reader, line []byte) error {
	verb, args := cutWord(line)
	switch string(verb) {
	case "get", "gets":
		return s.answerGet(args)
	case "set":
		size, err := strconv.ParseUint(string(args[bytes.LastIndexByte(args, ' ')+1:]), 10, 30)
		if err != nil {
			return err
		}
		if _, err := in.Discard(int(size) + 2); err != nil {
			return err
		}
		s.out = append(s.out, "STORED\r\n"...)
	case "version": // gomemcache's ping
		s.out = append(s.out, "VERSION null\r\n"...)
	case "stats":
		var usage syscall.Rusage
		if err := syscall.Getrusage(syscall.RUSAGE_SELF, &usage); err != nil {
			return err
		}
		s.out = fmt.Appendf(s.out, "STAT rusage_user %.6f\r\nSTAT rusage_system %.6f\r\nEND\r\n",
			time.Duration(usage.Utime.Nano()).Seconds(), time.Duration(usage.Stime.Nano()).Seconds())
	default:
		s.out = append(s.out, "ERROR\r\n"...)
	}
	return nil
}

func (s *session) answerGet(keys []byte) error {
	for len(keys) > 0 {
		var key []byte
		key, keys = cutWord(keys)
		out := append(append(append(s.out, "VALUE "...), key...), s.headerEnd...)
		s.out = append(workload.AppendValue(out, key, s.valueSize), "\r\n"...)
		if err := s.flushAbove(flushSize); err != nil {
			return err
		}
	}
	s.out = append(s.out, "END\r\n"...)
	return nil
}
