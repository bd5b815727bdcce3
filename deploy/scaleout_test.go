package deploy

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os/exec"
	"strconv"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/bradfitz/gomemcache/memcache"

	"github.com/hetmcached/hetmcached/internal/testrig/e2e"
	"github.com/hetmcached/hetmcached/internal/testrig/testenv"
)

func startNodes(t *testing.T) (nodes []*e2e.Server, addrs []string) {
	for range 3 {
		// Clients go on dialling a node that has been killed, and must not reach another test's.
		s := e2e.Start(t, "-m", "8", "--dispatch", "affinity", "-l", e2e.FreeAddr(t))
		nodes, addrs = append(nodes, s), append(addrs, s.Addr)
	}
	return nodes, addrs
}

func TestThreeNodesInAClientsServerList(t *testing.T) {
	nodes, addrs := startNodes(t)
	loseANode(t, nodes, e2e.Client(t, addrs...))
}

func TestThreeNodesBehindTwemproxy(t *testing.T) {
	program := testenv.Program(t, "nutcracker")
	nodes, addrs := startNodes(t)
	front := e2e.FreeAddr(t)
	config := replace(t, e2e.Read(t, "twemproxy/nutcracker.yml"), "127.0.0.1:22121", front)
	// A loaded test machine must not look like a second dead node.
	config = replace(t, config, "timeout: 2000", "timeout: 30000")
	for i, addr := range addrs {
		config = replace(t, config, fmt.Sprintf("127.0.0.1:%d:", 11211+i), addr+":")
	}
	_, statsPort, _ := net.SplitHostPort(e2e.FreeAddr(t))
	e2e.Launch(t, exec.Command(program, "-c", e2e.File(t, "nutcracker.yml", config), "-a", "127.0.0.1", "-s", statsPort,
		"-o", e2e.File(t, "log", "")))
	client := e2e.Client(t, front)
	e2e.Eventually(t, "twemproxy to listen", func() bool {
		_, err := client.Get("anything")
		return errors.Is(err, memcache.ErrCacheMiss)
	})
	loseANode(t, nodes, client)
}

// counter is a key whose value is its own name and how often it has been written.
type counter struct {
	key    string
	writes int
	doomed bool // it lives on the node that will be killed
}

func (c *counter) value() string { return c.key + "=" + strconv.Itoa(c.writes) }

// step writes and reads back. Only a doomed key may fail, and none may be wrong.
func (c *counter) step(client *memcache.Client) (failed bool, err error) {
	c.writes++
	err = client.Set(&memcache.Item{Key: c.key, Value: []byte(c.value())})
	var item *memcache.Item
	if err == nil {
		item, err = client.Get(c.key)
	}
	switch {
	case err != nil && c.doomed:
		return true, nil
	case err != nil:
		return true, fmt.Errorf("%s is on a live node: %w", c.key, err)
	case string(item.Value) != c.value():
		return false, fmt.Errorf("read %s after writing %s", item.Value, c.value())
	}
	return false, nil
}

// placeCounters writes keys through client, and asks the nodes where they went.
func placeCounters(t *testing.T, nodes []*e2e.Server, client *memcache.Client) []counter {
	counters, keys := make([]counter, 300), make([]string, 300)
	for i := range counters {
		keys[i] = "user:" + strconv.Itoa(i)
		counters[i].key = keys[i]
		if _, err := counters[i].step(client); err != nil {
			t.Fatal(err)
		}
	}
	if all, err := client.GetMulti(keys); err != nil || len(all) != len(keys) {
		t.Fatalf("a get across nodes found %d of %d keys: %v", len(all), len(keys), err)
	}
	for n, node := range nodes {
		held, err := e2e.Client(t, node.Addr).GetMulti(keys)
		if err != nil || len(held) < len(keys)/6 {
			t.Fatalf("node %d holds %d of %d keys: %v", n, len(held), len(keys), err)
		}
		for i := range counters {
			counters[i].doomed = counters[i].doomed || n == 0 && held[keys[i]] != nil
		}
	}
	return counters
}

func loseANode(t *testing.T, nodes []*e2e.Server, client *memcache.Client) {
	const workers = 4
	counters := placeCounters(t, nodes, client)
	ctx, stop := context.WithTimeout(t.Context(), 2*e2e.Patience)
	var served, failures atomic.Int64
	var wg sync.WaitGroup
	defer wg.Wait()
	defer stop()
	for w := range workers {
		wg.Go(func() {
			for i := w; ctx.Err() == nil; i = (i + workers) % len(counters) {
				failed, err := counters[i].step(client)
				if err != nil {
					t.Error(err)
					return
				} else if failed {
					failures.Add(1)
				} else {
					served.Add(1)
				}
			}
		})
	}
	serveMore := func() {
		goal := served.Load() + 3*int64(len(counters))
		e2e.Eventually(t, "more requests to be served", func() bool { return served.Load() >= goal || t.Failed() })
	}

	serveMore()
	if failures.Load() > 0 {
		t.Fatal("requests failed while every node was up")
	}
	nodes[0].Signal(syscall.SIGKILL)
	nodes[0].Wait()
	serveMore()
	stop()
	wg.Wait()
	if failures.Load() == 0 {
		t.Error("the dead node's keys never failed")
	}
	for _, c := range counters {
		item, err := client.Get(c.key)
		if c.doomed != (err != nil) || err == nil && string(item.Value) != c.value() {
			t.Errorf("%s, doomed: %v, ended as %+v, %v", c.value(), c.doomed, item, err)
		}
	}
}
