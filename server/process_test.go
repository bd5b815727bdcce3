package server

import (
	"bufio"
	"flag"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/dispatch"
	"github.com/hetmcached/hetmcached/internal/testrig/testenv"
	"github.com/hetmcached/hetmcached/server/internal/transport"
)

// childFiles makes the test binary a server, with this limit on open files.
// Descriptors and memory can only be measured in a process of their own.
const childFiles = "HETMCACHED_TEST_SERVER_FILES"

var onlyIO = flag.String("io", "", "run the tests only with this IO, and not with each")

// testIO is what every server of this run uses.
var testIO IO

func TestMain(m *testing.M) {
	if files := os.Getenv(childFiles); files != "" {
		serveAsChild(must(strconv.ParseUint(files, 10, 64)))
		return
	}
	flag.Parse()
	kinds := []IO{IOPortable, IOUring}
	if p, err := transport.Open(transport.Uring, true); err != nil {
		fmt.Println("skipping the run with io_uring:", err)
		kinds = kinds[:1]
	} else {
		p.Close()
	}
	if *onlyIO != "" {
		kinds = []IO{IO(*onlyIO)}
	} else if flag.Lookup("test.fuzz").Value.String() != "" {
		kinds = kinds[:1]
	}
	for _, testIO = range kinds {
		if code := m.Run(); code != 0 {
			os.Exit(code)
		}
	}
}

// serveAsChild prints its address, then its memory for each line of input, until that ends.
func serveAsChild(files uint64) {
	if err := syscall.Setrlimit(syscall.RLIMIT_NOFILE, &syscall.Rlimit{Cur: files, Max: files}); err != nil {
		panic(err)
	}
	c := must(cache.New(cache.Options{Dispatch: dispatch.Options{Device: emulator()}}))
	s, l := must(New(c, Options{MaxConns: 20_000, Threads: 2, IO: IO(os.Args[1])})), must(net.Listen("tcp", "127.0.0.1:0"))
	go func() { _ = s.Serve(l) }()
	fmt.Println(l.Addr())
	for in := bufio.NewScanner(os.Stdin); in.Scan(); {
		var m runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&m)
		fmt.Println(m.HeapInuse + m.StackInuse)
	}
}

func startChild(t *testing.T, files int) (addr net.Addr, memory func() int) {
	cmd := exec.Command(os.Args[0], string(testIO))
	cmd.Env, cmd.Stderr = append(os.Environ(), fmt.Sprint(childFiles, "=", files)), os.Stderr
	in, out := must(cmd.StdinPipe()), bufio.NewReader(must(cmd.StdoutPipe()))
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		in.Close()
		if err := cmd.Wait(); err != nil {
			t.Errorf("server process: %v", err)
		}
	})
	line := func() string { return strings.TrimSpace(must(out.ReadString('\n'))) }
	return must(net.ResolveTCPAddr("tcp", line())), func() int {
		must(io.WriteString(in, "\n"))
		return must(strconv.Atoi(line()))
	}
}

func TestDescriptorsRunOut(t *testing.T) {
	const files = 32
	addr, _ := startChild(t, files)
	first := dial(t, addr)
	first.exchange(setRequest("k", "v"), "STORED\r\n")
	var crowd []*client
	for range 2 * files {
		crowd = append(crowd, dial(t, addr))
	}
	accepting := func(want string) func() bool {
		return func() bool { return first.stats("")["accepting_conns"] == want }
	}
	eventually(t, "accepting pauses", accepting("0"))
	// Each one that leaves lets in one from the backlog.
	for _, c := range crowd {
		c.exchange("mg k v\r\n", "VA 1\r\nv\r\n")
		c.Close()
	}
	dial(t, addr).exchange("mn\r\n", "MN\r\n")
	eventually(t, "accepting resumes", accepting("1"))
	if s := first.stats(""); s["listen_disabled_num"] == "0" {
		t.Errorf("stats are %v", s)
	}
}

func TestAcceptingResumesBeforeTheNextClientComes(t *testing.T) {
	r := newRig(t, cache.Options{}, Options{})
	results := make(chan error)
	defer close(results)
	go func() { _, _ = despiteShortage(r.Server, func() (net.Conn, error) { return nil, <-results }) }()
	results <- syscall.EMFILE
	eventually(t, "accepting pauses", func() bool { return r.Stats().ListenPauses == 1 })
	eventually(t, "accepting resumes", func() bool { return r.Stats().Accepting })
}

func TestTenThousandConnections(t *testing.T) {
	conns := 10_000
	if raceDetector {
		conns = 1000
	}
	var limit syscall.Rlimit
	if err := syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit); err != nil || limit.Cur < uint64(conns+200) {
		testenv.Missing(t, fmt.Sprintf("the limit on open files is %d, too low for %d connections", limit.Cur, conns))
	}
	addr, memory := startChild(t, conns+100)
	before := memory()
	clients := make([]*client, conns)
	sets, get, values := spreadSets(pattern(0, 100))
	dial(t, addr).exchange(sets, strings.Repeat("STORED\r\n", 64))
	for i := range clients {
		clients[i] = dial(t, addr)
		clients[i].exchange(setRequest(fmt.Sprint("own", i), "value")+"get key0\r\nversion\r\n", "STORED\r\n"+values[:strings.Index(values, "VALUE key1 ")]+"END\r\nVERSION 1.6.18\r\n")
		if i%2 == 0 {
			clients[i].exchange(get, values)
		}
	}
	each := (memory() - before) / conns
	t.Logf("an idle connection costs %d bytes", each)
	if each > 1<<10 && !raceDetector {
		t.Errorf("an idle connection costs %d bytes, want at most 1 KiB", each)
	}

	// All ask as fast as they can, beside one that never stops to wait, until each has had some replies.
	const fairShare = 3
	var wg sync.WaitGroup
	var satisfied, most atomic.Int64
	flood := dial(t, addr)
	wg.Go(func() {
		for requests := strings.Repeat("mg absent q\r\n", 5000); satisfied.Load() < int64(conns) && !t.Failed(); {
			flood.send(requests)
		}
	})
	for i, c := range clients {
		wg.Go(func() {
			request := fmt.Sprintf("mg own%d v\r\n", i)
			for served := int64(1); satisfied.Load() < int64(conns) && !t.Failed(); served++ {
				c.exchange(request, "VA 5\r\nvalue\r\n")
				if served == fairShare {
					satisfied.Add(1)
				}
				if served > most.Load() {
					most.Store(served)
				}
				// A client that never blocks keeps the others from running, and so from asking.
				// The pause is nothing beside a turn of all the connections.
				time.Sleep(time.Millisecond)
			}
		})
	}
	wg.Wait()
	t.Logf("the best served connection had %d replies", most.Load())
	if most.Load() > 100*fairShare {
		t.Errorf("when the last connection had %d replies, the first had %d", fairShare, most.Load())
	}
}
