package e2e

import (
	"bufio"
	"encoding/json"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/bradfitz/gomemcache/memcache"
)

// Server is a running hetmcached.
type Server struct {
	*Process
	Listen  []string
	Addr    string // the first of Listen
	Metrics string // HOST:PORT, or off
}

// Command is hetmcached on free ports with JSON logs, unless args say otherwise.
// It is patient with its device, whose thread may get no core for a while.
func Command(t testing.TB, args ...string) *exec.Cmd {
	t.Helper()
	defaults := []string{"-p", "-1", "--metrics-addr", "127.0.0.1:0", "--log-format", "json", "--device-timeout", Patience.String()}
	return exec.Command(Binary(t), append(defaults, args...)...)
}

// Start runs Command and waits until it serves.
func Start(t testing.TB, args ...string) *Server {
	t.Helper()
	return Serve(t, Command(t, args...))
}

// Serve is Start for a Command that the test has adjusted.
func Serve(t testing.TB, cmd *exec.Cmd) *Server {
	t.Helper()
	s := &Server{Process: Launch(t, cmd)}
	if err := json.Unmarshal([]byte(s.Await(`"msg":"serving"`)), s); err != nil {
		t.Fatal(err)
	}
	s.Addr = s.Listen[0]
	return s
}

// Client is a gomemcache client of the given servers.
func Client(t testing.TB, addrs ...string) *memcache.Client {
	c := memcache.New(addrs...)
	c.Timeout, c.MaxIdleConns = Patience, 16
	t.Cleanup(func() { c.Close() })
	return c
}

// Get fetches a page from an HTTP server.
func Get(t testing.TB, url string) (status int, body string) {
	t.Helper()
	client := http.Client{Timeout: Patience, Transport: &http.Transport{DisableKeepAlives: true}}
	response, err := client.Get(url)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	if err != nil {
		t.Fatal(err)
	}
	return response.StatusCode, string(text)
}

// Scrape returns every series of /metrics, keyed as the page spells it.
func (s *Server) Scrape() map[string]float64 {
	s.t.Helper()
	_, page := Get(s.t, "http://"+s.Metrics+"/metrics")
	series := make(map[string]float64)
	for line := range strings.Lines(page) {
		if cut := strings.LastIndexByte(line, ' '); cut > 0 && line[0] != '#' {
			series[line[:cut]], _ = strconv.ParseFloat(strings.TrimSpace(line[cut:]), 64)
		}
	}
	return series
}

// Conn speaks the text protocol a line at a time.
type Conn struct {
	net.Conn
	t testing.TB
	r *bufio.Reader
}

// Dial connects to a TCP address or a socket's path.
func Dial(t testing.TB, addr string) *Conn {
	t.Helper()
	network := "tcp"
	if filepath.IsAbs(addr) {
		network = "unix"
	}
	conn, err := net.DialTimeout(network, addr, Patience)
	if err != nil {
		t.Fatal(err)
	}
	return Wrap(t, conn)
}

// Wrap takes over a connection.
func Wrap(t testing.TB, conn net.Conn) *Conn {
	t.Cleanup(func() { conn.Close() })
	return &Conn{Conn: conn, t: t, r: bufio.NewReader(conn)}
}

// Ask sends text, unless it is empty, and returns the next line without its
// ending. It returns "" when the connection has been closed.
func (c *Conn) Ask(text string) string {
	c.t.Helper()
	_ = c.SetDeadline(time.Now().Add(Patience))
	if text != "" {
		// If the server has hung up, the read says so, after any last words.
		_, _ = io.WriteString(c, text+"\r\n")
	}
	line, err := c.r.ReadString('\n')
	if os.IsTimeout(err) {
		c.t.Fatalf("no answer to %q", text)
	}
	return strings.TrimRight(line, "\r\n")
}

// Expect requires the answer to text to begin with want.
func (c *Conn) Expect(text, want string) {
	c.t.Helper()
	if got := c.Ask(text); !strings.HasPrefix(got, want) {
		c.t.Fatalf("%.80q was answered %.80q, want %q", text, got, want)
	}
}

// Stats returns the answer to a stats command.
func (c *Conn) Stats(group string) map[string]string {
	c.t.Helper()
	stats := make(map[string]string)
	for line := c.Ask("stats " + group); line != "END"; line = c.Ask("") {
		fields := strings.SplitN(line, " ", 3)
		if len(fields) != 3 || fields[0] != "STAT" {
			c.t.Fatalf("stats %s was answered %q", group, line)
		}
		stats[fields[1]] = fields[2]
	}
	return stats
}

// File writes a file in a folder that lasts as long as the test, and returns its path.
func File(t testing.TB, name, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	Write(t, path, content)
	return path
}

// Write replaces a file.
func Write(t testing.TB, path, content string) {
	t.Helper()
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
}

// Read returns a file's content.
func Read(t testing.TB, path string) string {
	t.Helper()
	content, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(content)
}
