package sim

import (
	"math"
	"math/rand/v2"
	"slices"

	"github.com/hetmcached/hetmcached/loadgen/internal/model"
)

// phase is what a thread is doing until its next event.
type phase uint8

const (
	outside    phase = iota // a block that is no transaction
	stalled                 // waiting to start an attempt until the lock is free
	accessing               // on the way to its next access
	committing              // past its last access, and still open to conflicts
	queued                  // waiting for the lock
	serial                  // holding it
)

type access struct {
	granule int
	write   bool
}

type thread struct {
	phase       phase
	next, began float64
	budget      int
	held        []access
	store       *store
}

func (t *thread) optimistic() bool { return t.phase == accessing || t.phase == committing }

type machine struct {
	model.Threads
	random  *rand.Rand
	now     float64
	threads []*thread
	lock    []*thread // its holder, and then those who wait

	aborts, commits, serials, waited float64
}

// Threads runs until so many transactions have committed. Conflicts are found
// eagerly and the last requester wins. Every time varies evenly by ±50%: the
// model's exponential times are one of the assumptions under test.
func Threads(t model.Threads, transactions int, seed uint64) model.Performance {
	m := &machine{Threads: t, random: rand.New(rand.NewPCG(seed, 0))}
	for range t.Count {
		th := &thread{store: newStore(t.Capacity)}
		m.threads = append(m.threads, th)
		m.nextBlock(th)
	}
	for m.commits+m.serials < float64(transactions) {
		first := m.threads[0]
		for _, th := range m.threads[1:] {
			if th.next < first.next {
				first = th
			}
		}
		m.now = first.next
		m.step(first)
	}
	done := m.commits + m.serials
	return model.Performance{
		AbortProb: m.aborts / (m.aborts + m.commits), SerialShare: m.serials / done,
		Throughput: done / m.now, Response: m.waited / done,
	}
}

func (m *machine) enter(t *thread, p phase, meanTime float64) {
	t.phase, t.next = p, m.now+meanTime*(0.5+m.random.Float64())
}

func (m *machine) step(t *thread) {
	switch t.phase {
	case accessing:
		m.access(t)
		return
	case committing:
		m.commits++
		m.waited += m.now - t.began
	case serial:
		m.serials++
		m.waited += m.now - t.began
		m.unlock()
	}
	m.nextBlock(t)
}

func (m *machine) nextBlock(t *thread) {
	if m.random.Float64() >= m.TxShare {
		m.enter(t, outside, m.Other)
		return
	}
	t.began, t.budget = m.now, m.Budget
	m.attempt(t)
}

func (m *machine) attempt(t *thread) {
	if len(m.lock) > 0 {
		m.enter(t, stalled, math.Inf(1))
		return
	}
	t.held = t.held[:0]
	t.store.empty()
	m.enter(t, accessing, m.Begin+m.Work/float64(m.Accesses))
}

func (m *machine) access(t *thread) {
	a := access{write: m.random.Float64() < m.WriteProb}
	for again := true; again; {
		a.granule = m.random.IntN(int(m.Granules))
		again = slices.ContainsFunc(t.held, func(b access) bool { return b.granule == a.granule })
	}
	if t.store.load(m.random, a.write) {
		m.abort(t)
		return
	}
	if t.held = append(t.held, a); len(t.held) == m.Accesses {
		m.enter(t, committing, m.Commit)
	} else {
		m.enter(t, accessing, m.Work/float64(m.Accesses))
	}
	clashes := func(b access) bool { return b.granule == a.granule && (a.write || b.write) }
	for _, other := range m.threads {
		if other != t && other.optimistic() && slices.ContainsFunc(other.held, clashes) {
			m.abort(other)
		}
	}
}

func (m *machine) abort(t *thread) {
	m.aborts++
	if t.budget--; t.budget > 0 {
		m.attempt(t)
		return
	}
	if m.lock = append(m.lock, t); len(m.lock) > 1 {
		m.enter(t, queued, math.Inf(1))
		return
	}
	m.enter(t, serial, m.Serial)
	for _, other := range m.threads {
		if other.optimistic() {
			m.abort(other)
		}
	}
}

func (m *machine) unlock() {
	if m.lock = m.lock[1:]; len(m.lock) > 0 {
		m.enter(m.lock[0], serial, m.Serial)
		return
	}
	for _, t := range m.threads {
		if t.phase == stalled {
			m.attempt(t)
		}
	}
}
