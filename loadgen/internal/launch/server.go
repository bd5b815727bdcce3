package launch

import (
	"bytes"
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/hetmcached/hetmcached/loadgen/internal/wire"
)

// Command starts a program that takes memcached's -l and -p flags.
type Command struct {
	Path string
	Args []string
	// CPUs confines the server. When empty, it inherits this process's CPUs.
	CPUs []int
	// Access is how to ask the server whether it is up.
	Access wire.Access
}

// Server is a running child process.
type Server struct {
	Addr string
	// Version is what the server's stats say, if anything.
	Version string

	cmd    *exec.Cmd
	exited chan struct{}
	output lastBytes // readable once exited is closed
}

// An OpenCL device compiles its kernels before the server listens.
const startTimeout = time.Minute

// Start runs the command on a free port and waits until it answers.
func Start(ctx context.Context, c Command) (*Server, error) {
	port, err := freePort()
	if err != nil {
		return nil, err
	}
	s := &Server{Addr: "127.0.0.1:" + port, exited: make(chan struct{})}
	s.cmd = exec.Command(c.Path, slices.Concat(c.Args, []string{"-l", "127.0.0.1", "-p", port})...)
	s.cmd.Stdout, s.cmd.Stderr = &s.output, &s.output
	s.cmd.WaitDelay = time.Second
	if err := startOn(s.cmd, c.CPUs); err != nil {
		return nil, fmt.Errorf("cannot start %s: %w", c.Path, err)
	}
	go func() {
		_ = s.cmd.Wait() // the outcome is in ProcessState
		close(s.exited)
	}()
	if err := s.awaitReady(ctx, c.Access); err != nil {
		s.Stop()
		return nil, err
	}
	return s, nil
}

// freePort leaves the port in TIME_WAIT. The system then gives it to nobody who
// asks for any port, and a server that sets SO_REUSEADDR can still bind it.
func freePort() (string, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	defer listener.Close()
	client, err := net.Dial("tcp", listener.Addr().String())
	if err != nil {
		return "", err
	}
	defer client.Close()
	accepted, err := listener.Accept()
	if err != nil {
		return "", err
	}
	accepted.Close() // the side that closes first is the one that waits
	_, port, err := net.SplitHostPort(listener.Addr().String())
	return port, err
}

func (s *Server) awaitReady(ctx context.Context, access wire.Access) error {
	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	for {
		stats, err := access.Stats(ctx, s.Addr, "")
		if err == nil {
			s.Version = stats["version"]
			return nil
		}
		select {
		case <-s.exited:
			return s.Died()
		case <-ctx.Done():
			return fmt.Errorf("%s did not come up: %w", s.cmd, err)
		case <-time.After(10 * time.Millisecond):
		}
	}
}

// Died returns the exit status and last output of a server that has ended,
// and nil for one that runs.
func (s *Server) Died() error {
	select {
	case <-s.exited:
		return fmt.Errorf("%s ended with %s:\n%s", s.cmd, s.cmd.ProcessState, bytes.TrimSpace(s.output))
	default:
		return nil
	}
}

// Stop kills the server and waits for it.
func (s *Server) Stop() {
	_ = s.cmd.Process.Kill() // fails only if it has already ended
	<-s.exited
}

// Counters reads the named numbers from a group of the server's statistics.
func (s *Server) Counters(ctx context.Context, group string, names ...string) (map[string]float64, error) {
	stats, err := wire.Stats(ctx, s.Addr, group)
	if err != nil {
		return nil, err
	}
	values := map[string]float64{}
	for _, name := range names {
		if values[name], err = strconv.ParseFloat(stats[name], 64); err != nil {
			return nil, fmt.Errorf("the statistics of %s have no number for %s", s.cmd.Path, name)
		}
	}
	return values, nil
}

// CPUTime returns the user and system time that the server reports.
func (s *Server) CPUTime(ctx context.Context) (time.Duration, error) {
	n, err := s.Counters(ctx, "", "rusage_user", "rusage_system")
	return time.Duration((n["rusage_user"] + n["rusage_system"]) * float64(time.Second)), err
}

// PeakRSS returns the server's highest resident size so far, in bytes. It
// needs Linux's /proc.
func (s *Server) PeakRSS() (int64, error) { return s.statusBytes("VmHWM") }

// RSS is like [Server.PeakRSS], for the present size.
func (s *Server) RSS() (int64, error) { return s.statusBytes("VmRSS") }

func (s *Server) statusBytes(field string) (int64, error) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", s.cmd.Process.Pid))
	if err != nil {
		return 0, err
	}
	_, rest, _ := strings.Cut(string(status), field+":")
	number, _, _ := strings.Cut(rest, "kB")
	kib, err := strconv.ParseInt(strings.TrimSpace(number), 10, 64)
	if err != nil {
		return 0, fmt.Errorf("no %s for %s: %w", field, s.cmd.Path, err)
	}
	return kib << 10, nil
}

// lastBytes keeps the end of a server's output, however much it logs.
type lastBytes []byte

func (b *lastBytes) Write(p []byte) (int, error) {
	const keep = 8 << 10
	*b = append(*b, p...)
	*b = (*b)[max(0, len(*b)-keep):]
	return len(p), nil
}
