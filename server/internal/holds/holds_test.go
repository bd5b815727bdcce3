package holds

import (
	"sync/atomic"
	"testing"
	"time"
)

func clients(events chan string, names ...string) (all []*Hold) {
	for _, name := range names {
		c := new(Hold)
		c.Granted = func() { events <- "granted " + name }
		c.Suspected = func() { events <- "suspected " + name }
		all = append(all, c)
	}
	return all
}

func expect(t *testing.T, events chan string, want ...string) {
	t.Helper()
	for _, event := range want {
		if got := <-events; got != event {
			t.Fatalf("got %q, want %q", got, event)
		}
	}
	if len(events) > 0 {
		t.Fatalf("got %q too", <-events)
	}
}

func hundred() int { return 100 }

func frozen() time.Duration { return 0 }

func TestWaitersAreServedInOrder(t *testing.T) {
	a, events := New(hundred, time.Hour, frozen), make(chan string, 8)
	c := clients(events, "first", "large", "small")
	if !a.Ask(c[0], 60) || a.Ask(c[1], 80) || a.Ask(c[2], 10) {
		t.Fatal("only the first should have been granted")
	}
	a.Set(c[0], 0)
	expect(t, events, "granted large", "granted small")
	if !a.Ask(c[1], 80) || a.Used() != 90 || a.Over() {
		t.Errorf("%d bytes are in use", a.Used())
	}
}

func TestHoldersThatAllWantMoreDoNotDeadlock(t *testing.T) {
	a, events := New(hundred, time.Hour, frozen), make(chan string, 8)
	c := clients(events, "old", "young")
	a.Ask(c[0], 50)
	a.Ask(c[1], 50)
	if a.Ask(c[0], 60) || a.Ask(c[1], 60) {
		t.Fatal("granted past the limit")
	}
	expect(t, events, "granted old")
	if !a.Ask(c[0], 70) || !a.Over() {
		t.Fatal("the oldest cannot finish")
	}
	a.Set(c[0], 0)
	expect(t, events, "granted young")
}

func TestAShareCountsOnce(t *testing.T) {
	a, value := New(hundred, time.Hour, frozen), Share{new(byte), 70}
	var first, second Hold
	a.Set(&first, 0, value, value)
	a.Set(&second, 5, value)
	if a.Set(&first, 0); a.Used() != 75 {
		t.Errorf("%d bytes are in use, want 75", a.Used())
	}
	if a.Set(&second, 0); a.Used() != 0 || len(a.holders)+len(a.sharers) != 0 {
		t.Errorf("%d bytes and %d holders are left", a.Used(), len(a.holders))
	}
}

func TestALoneHolderIsInNobodysWay(t *testing.T) {
	a, events := New(hundred, 0, frozen), make(chan string, 8)
	c := clients(events, "lone")
	a.Set(c[0], 150)
	a.Judge(c[0], true, func() { t.Error("it was evicted") })
	expect(t, events)
}

func TestOnlyTheLongestStalledAreEvicted(t *testing.T) {
	const grace = 16 * time.Millisecond
	var now atomic.Int64
	a, events := New(hundred, grace, func() time.Duration { return time.Duration(now.Load()) }), make(chan string, 8)
	c := clients(events, "moving", "excused", "older", "old", "new")
	for _, holder := range c[:4] {
		a.Ask(holder, 25)
		now.Add(1)
	}
	now.Add(int64(grace))
	time.Sleep(grace) // in which a timer that should not be running would fire
	expect(t, events)
	a.Progress(c[0])
	a.Ask(c[4], 25)
	if got := <-events; got != "suspected excused" {
		t.Fatalf("got %q", got)
	}
	a.Judge(c[1], false, func() { t.Error("evicted for a stall that was not its client's") })
	expect(t, events, "suspected older")
	a.Judge(c[2], true, func() { a.Set(c[2], 0) })
	expect(t, events, "granted new")
}
