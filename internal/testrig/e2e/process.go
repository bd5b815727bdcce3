package e2e

import (
	"bytes"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hetmcached/hetmcached/internal/testrig/testenv"
)

// Patience is how long a test waits for something that should come at once.
const Patience = 30 * time.Second

// Process is a program that a test started. It is killed when the test ends.
type Process struct {
	t      testing.TB
	cmd    *exec.Cmd
	output output
	done   chan struct{}
}

type output struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (o *output) Write(p []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.Write(p)
}

// Launch starts cmd and collects both of its outputs.
func Launch(t testing.TB, cmd *exec.Cmd) *Process {
	t.Helper()
	p := &Process{t: t, cmd: cmd, done: make(chan struct{})}
	cmd.Stdout, cmd.Stderr = &p.output, &p.output
	testenv.NoOrphan(cmd)
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	go func() {
		_ = cmd.Wait() // Wait reports the status
		close(p.done)
	}()
	t.Cleanup(func() {
		_ = cmd.Process.Kill()
		select {
		case <-p.done:
		case <-time.After(Patience):
			t.Errorf("a child of %v still holds its output open", cmd.Args)
		}
		if t.Failed() {
			t.Logf("%v printed:\n%s", cmd.Args, p.Output())
		}
	})
	return p
}

// PID is the process's ID.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Output is what the process has printed so far.
func (p *Process) Output() string {
	p.output.mu.Lock()
	defer p.output.mu.Unlock()
	return p.output.text.String()
}

// Exited reports whether the process has ended.
func (p *Process) Exited() bool {
	select {
	case <-p.done:
		return true
	default:
		return false
	}
}

// Await returns the first whole line of output that contains text.
func (p *Process) Await(text string) (line string) {
	p.t.Helper()
	Eventually(p.t, "output with "+text, func() bool {
		exited := p.Exited()
		for line = range strings.Lines(p.Output()) {
			if strings.Contains(line, text) && strings.HasSuffix(line, "\n") {
				return true
			}
		}
		if exited {
			p.t.Fatalf("%v before printing %s", p.cmd.ProcessState, text)
		}
		return false
	})
	return line
}

// Signal sends sig.
func (p *Process) Signal(sig os.Signal) {
	p.t.Helper()
	if err := p.cmd.Process.Signal(sig); err != nil {
		p.t.Fatal(err)
	}
}

// Wait returns the exit status, which is -1 after death by a signal.
func (p *Process) Wait() int {
	p.t.Helper()
	Eventually(p.t, "the process to exit", p.Exited)
	return p.cmd.ProcessState.ExitCode()
}

// Stop sends sig and requires an exit status of 0.
func (p *Process) Stop(sig os.Signal) {
	p.t.Helper()
	p.Signal(sig)
	if status := p.Wait(); status != 0 {
		p.t.Fatalf("exit status %d after %v", status, sig)
	}
}

// Eventually polls until done, and ends the test if Patience runs out first.
func Eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	pause := time.Millisecond
	for deadline := time.Now().Add(Patience); !done(); pause = min(2*pause, 50*time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
		time.Sleep(pause)
	}
}

// Linux gives out ports from 32768 up, and macOS from 49152, to sockets that ask for any.
const firstReserved, lastReserved = 24000, 31999

// FreeAddr returns a loopback address that no other test takes until this one
// ends, even while nothing listens on it. It is for programs that cannot pick a
// port themselves, and for an address that is used after its server has gone.
func FreeAddr(t testing.TB) string {
	t.Helper()
	var err error
	for range 100 {
		addr := net.JoinHostPort("127.0.0.1", strconv.Itoa(firstReserved+rand.IntN(lastReserved-firstReserved+1)))
		// The UDP port of the same number is the lock that test processes share.
		var lock net.PacketConn
		if lock, err = net.ListenPacket("udp", addr); err != nil {
			continue
		}
		t.Cleanup(func() { lock.Close() })
		var l net.Listener
		if l, err = net.Listen("tcp", addr); err == nil {
			l.Close()
			return addr
		}
	}
	t.Fatalf("found no free port from %d to %d: %v", firstReserved, lastReserved, err)
	return ""
}
