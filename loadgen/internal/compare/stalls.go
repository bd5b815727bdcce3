package compare

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"runtime"
	"runtime/debug"
	"strings"
	"time"

	"github.com/hetmcached/hetmcached/loadgen/internal/driver"
	"github.com/hetmcached/hetmcached/loadgen/internal/trial"
	"github.com/hetmcached/hetmcached/loadgen/internal/wire"
	"github.com/hetmcached/hetmcached/loadgen/internal/workload"
)

func (o Options) stallChecks() []check {
	stall := func(name string, memory int, flags, description string, measure func(context.Context, *instance, int) (float64, error)) check {
		memory = o.scaled(memory, 128)
		return check{
			name: "stall-" + name, description: description, unit: WaitMs, setup: setup{memory: memory, flags: flags},
			target: trial.AtMost(10), servers: []Server{Hetmcached, Memcached}, ownOnly: name == "exec",
			measure: func(ctx context.Context, in *instance) (float64, error) { return measure(ctx, in, memory) },
		}
	}
	return []check{
		stall("flush", 8192, "", "flush_all with 400 items", flushStall),
		stall("lap", 2048, "-I 64m", "2,000 sets into a cache full of 10,000 B values that were all read", lapStall),
		stall("full", 512, "-M", "500 times a delete and a set, in a full cache of 1,000 B values", fullStall),
		stall("expired", 512, "-M", "the second client's own sets, until stored, in a cache full of small items that all expired at once", expiredStall),
		stall("exec", 256, "", "20 transactions of 1,000 sets, in a cache full of 1,000 B values that were all read", execStall),
		stall("large", 256, "-I 32m", "a set of 30 MiB, a small append to it and a touch, five times, in a full cache", largeStall),
	}
}

// exchange is a request with the line that must answer it.
type exchange struct {
	request []byte
	want    string
}

func setRequest(verb, key string, size int) []byte {
	request := fmt.Appendf(nil, "%s %s 0 0 %d\r\n", verb, key, size)
	return append(workload.AppendValue(request, []byte(key), size), "\r\n"...)
}

// longestWait returns, in milliseconds, the longest that one client waits for a
// get while another plays a script, and for a while after, since a server may
// answer first and work later. The script is made beforehand and the collector
// is off, as both clients share this process's CPU.
func (in *instance) longestWait(ctx context.Context, script []exchange) (float64, error) {
	const afterwards = 200 * time.Millisecond
	var conns [2]*wire.Raw
	for i := range conns {
		conn, err := wire.DialRaw(ctx, in.Addr)
		if err != nil {
			return 0, err
		}
		defer conn.Close()
		conns[i] = conn
	}
	runtime.GC()
	defer debug.SetGCPercent(debug.SetGCPercent(-1))
	done := make(chan error, 1)
	go func() {
		for _, e := range script {
			if err := conns[0].Expect(e.request, e.want); err != nil {
				done <- err
				return
			}
		}
		done <- sleep(ctx, afterwards)
	}()
	var longest time.Duration
	var request []byte
	for n := 0; len(done) == 0; n++ {
		// The keys vary, to meet whichever part of the cache is held.
		request = fmt.Appendf(request[:0], "get absent%d\r\n", n)
		sent := time.Now()
		if err := conns[1].Expect(request, "END"); err != nil {
			return 0, err
		}
		longest = max(longest, time.Since(sent))
	}
	return 1000 * longest.Seconds(), <-done
}

// full returns a dataset that overfills the memory by little more than the
// items' overhead.
func full(memoryMiB, valueSize int) workload.Spec {
	return dataset(memoryMiB<<20/(16+valueSize), 16, valueSize)
}

func flushStall(ctx context.Context, in *instance, _ int) (float64, error) {
	if _, err := in.fillAndRead(ctx, dataset(400, 16, 1000), 0); err != nil {
		return 0, err
	}
	return in.longestWait(ctx, []exchange{{[]byte("flush_all\r\n"), "OK"}})
}

func lapStall(ctx context.Context, in *instance, memory int) (float64, error) {
	if _, err := in.fillAndRead(ctx, full(memory, 10_000), 1); err != nil {
		return 0, err
	}
	var script []exchange
	for i := range 2000 {
		script = append(script, exchange{setRequest("set", fmt.Sprintf("new%013d", i), 10_000), "STORED"})
	}
	return in.longestWait(ctx, script)
}

func fullStall(ctx context.Context, in *instance, memory int) (float64, error) {
	spec := full(memory, 1000)
	source, err := workload.NewSource(spec)
	if err != nil {
		return 0, err
	}
	if _, err := in.fillAndRead(ctx, spec, 0); err != nil {
		return 0, err
	}
	var script []exchange
	for i := range 500 {
		// The first half of the keys went in before the cache was full. A set may
		// be refused even so, which is no stall: it asks for no reply.
		key := source.AppendKey(nil, uint32(i*7919%(spec.Keys/2)))
		request := fmt.Appendf(nil, "delete %s noreply\r\nset new%013d 0 0 1000 noreply\r\n%s\r\nmn\r\n", key, i, strings.Repeat("v", 1000))
		script = append(script, exchange{request, "MN"})
	}
	return in.longestWait(ctx, script)
}

func execStall(ctx context.Context, in *instance, memory int) (float64, error) {
	if _, err := in.fillAndRead(ctx, full(memory, 1000), 1); err != nil {
		return 0, err
	}
	var script []exchange
	for i := range 20 {
		request := []byte("multi\r\n")
		for k := range 1000 {
			request = fmt.Appendf(request, "ms new%d-%d 1000 q\r\n%s\r\n", i, k, strings.Repeat("v", 1000))
		}
		script = append(script, exchange{append(request, "exec\r\n"...), "COMMITTED 1000"})
	}
	return in.longestWait(ctx, script)
}

func largeStall(ctx context.Context, in *instance, memory int) (float64, error) {
	// memcached can evict for a large value only what is large too.
	if _, err := in.fillAndRead(ctx, full(memory, 1<<20), 0); err != nil {
		return 0, err
	}
	set := setRequest("set", "large", 30<<20)
	var script []exchange
	for range 5 {
		script = append(script, exchange{set, "STORED"}, exchange{setRequest("append", "large", 4), "STORED"}, exchange{[]byte("touch large 0\r\n"), "TOUCHED"})
	}
	return in.longestWait(ctx, script)
}

// fillToExpire gives every item one expiry date, which must fall after the fill
// ends. It is set from how long a part takes, and if that was too soon, the whole.
func (in *instance) fillToExpire(ctx context.Context, spec workload.Spec) (expiry time.Time, err error) {
	const parts, tries = 32, 3
	began := time.Now()
	_, err = in.fillAndRead(ctx, dataset(spec.Keys/parts, 16, 32), 0)
	for try, takes := 0, time.Since(began)*parts; try < tries && err == nil; try, takes = try+1, time.Since(began) {
		began, expiry = time.Now(), time.Now().Add(takes*3/2+5*time.Second)
		// A few are first given an earlier date, so that a sweeper which paces itself
		// has just had its turn, and found nothing.
		if _, err = driver.FillUntil(ctx, in.config(dataset(1000, 16, 32)), expiry.Add(-2*time.Second)); err == nil {
			_, err = driver.FillUntil(ctx, in.config(spec), expiry)
		}
		if time.Until(expiry) >= 2*time.Second {
			return expiry, err
		}
	}
	return expiry, cmp.Or(err, errors.New("the fill kept slowing down and outlasted its items: run again on a quieter machine"))
}

func expiredStall(ctx context.Context, in *instance, memory int) (float64, error) {
	const sets = 20_000
	expiry, err := in.fillToExpire(ctx, dataset(memory<<20/64, 16, 32))
	if err != nil {
		return 0, err
	}
	conn, err := wire.DialRaw(ctx, in.Addr)
	if err != nil {
		return 0, err
	}
	defer conn.Close()
	// The sets begin as soon as the server's own clock says so, before a sweeper
	// has had time to help.
	for held := 1.0; held > 0; {
		if err := sleep(ctx, max(5*time.Millisecond, time.Until(expiry)-3*time.Second)); err != nil {
			return 0, err
		}
		if held, err = in.count(ctx, dataset(100, 16, 32)); err != nil {
			return 0, err
		}
		if time.Since(expiry) > time.Minute {
			return 0, errors.New("items are still served a minute after they expired")
		}
	}
	var longest time.Duration
	for i := range sets {
		request, sent := setRequest("set", fmt.Sprintf("new%013d", i), 32), time.Now()
		for reply := ""; reply != "STORED"; {
			if reply, err = conn.Ask(request); err != nil {
				return 0, err
			}
			if time.Since(sent) > time.Minute {
				return 0, fmt.Errorf("a set was answered with %q for a minute", reply)
			}
		}
		longest = max(longest, time.Since(sent))
	}
	return 1000 * longest.Seconds(), nil
}
