package wire

import (
	"bufio"
	"context"
	"fmt"
	"net"
	"strings"
	"time"
)

// Raw is a connection for the commands that a Pipeline does not know. It is
// small enough to open by the thousand.
type Raw struct {
	conn    net.Conn
	lines   *bufio.Reader
	unwatch func() bool
}

// rawTimeout is long, because a stall is what some callers measure.
const rawTimeout = time.Minute

// rawPiece is the most that is written without a pause. One write of many megabytes
// keeps this process's CPU from its other clients, who would blame the server.
const rawPiece = 256 << 10

// DialRaw connects to a server. Cancelling ctx breaks the connection.
func DialRaw(ctx context.Context, addr string) (*Raw, error) {
	conn, err := Access{}.Connect(ctx, addr, DefaultTimeout)
	if err != nil {
		return nil, err
	}
	return &Raw{conn, bufio.NewReaderSize(conn, 512), context.AfterFunc(ctx, func() { conn.Close() })}, nil
}

// Close ends the connection.
func (r *Raw) Close() {
	r.unwatch()
	r.conn.Close()
}

// Ask sends a request and returns the next line of the reply, without its CRLF.
func (r *Raw) Ask(request []byte) (string, error) {
	if err := r.conn.SetDeadline(time.Now().Add(rawTimeout)); err != nil {
		return "", err
	}
	for rest := request; len(rest) > 0; {
		n, err := r.conn.Write(rest[:min(len(rest), rawPiece)])
		if err != nil {
			return "", err
		}
		if rest = rest[n:]; len(rest) > 0 {
			time.Sleep(20 * time.Microsecond)
		}
	}
	line, err := r.lines.ReadSlice('\n')
	if err != nil {
		return "", fmt.Errorf("reading the reply to %.40q: %w", request, err)
	}
	return strings.TrimSuffix(string(line), "\r\n"), nil
}

// Expect is [Raw.Ask] for a request with one right answer.
func (r *Raw) Expect(request []byte, want string) error {
	line, err := r.Ask(request)
	if err == nil && line != want {
		return fmt.Errorf("%.40q was answered with %q, not %q", request, line, want)
	}
	return err
}
