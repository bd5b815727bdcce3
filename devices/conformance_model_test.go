package devices_test

import (
	"bytes"
	"maps"
	"math/rand/v2"
	"slices"

	"github.com/hetmcached/hetmcached/hetm"
)

// model is the contract at its plainest. It holds the round as a list of calls,
// and the device's replica is those calls replayed on the host's.
type model struct {
	config        hetm.Config
	host, device  []byte
	round         []call
	read, written map[int]bool // granules
}

// modelTx runs a script in place, and notes the granules that it touches.
type modelTx struct {
	*model
	reads, writes, reduces []int
	undo                   []func()
}

func (tx *modelTx) granules(list []int, addr, n int) []int {
	for g := addr / tx.config.Granule; g <= (addr+n-1)/tx.config.Granule; g++ {
		list = append(list, g)
	}
	return list
}

func (tx *modelTx) Read(addr int, dst []byte) {
	tx.reads = tx.granules(tx.reads, addr, copy(dst, tx.device[addr:]))
}

func (tx *modelTx) put(addr int, src []byte) {
	old := bytes.Clone(tx.device[addr : addr+len(src)])
	tx.undo = append(tx.undo, func() { copy(tx.device[addr:], old) })
	copy(tx.device[addr:], src)
}

func (tx *modelTx) Write(addr int, src []byte) {
	tx.put(addr, src)
	tx.writes = tx.granules(tx.writes, addr, len(src))
}

func (tx *modelTx) Load(addr int) uint64 {
	var b [8]byte
	tx.Read(addr, b[:])
	return le.Uint64(b[:])
}

func (tx *modelTx) Store(addr int, v uint64) { tx.Write(addr, le.AppendUint64(nil, v)) }

func (tx *modelTx) Reduce(addr int, op hetm.Reduction, v int64) {
	old := int64(le.Uint64(tx.device[addr:]))
	v = [...]int64{hetm.Add: old + v, hetm.Min: min(old, v), hetm.Max: max(old, v)}[op]
	tx.put(addr, le.AppendUint64(nil, uint64(v)))
	tx.reduces = tx.granules(tx.reduces, addr, 8)
}

func (m *model) run(c call) (tx *modelTx, out []byte, aborted bool) {
	tx = &modelTx{model: m}
	out, err := interpret(tx, encode(nil, c.steps), nil)
	if err != nil {
		for _, undo := range slices.Backward(tx.undo) {
			undo()
		}
		tx.writes, tx.reduces = nil, nil
	}
	return tx, out, err != nil
}

func (m *model) mark(tx *modelTx) {
	for _, g := range slices.Concat(tx.reads, tx.writes) {
		m.read[g] = true
	}
	for _, g := range slices.Concat(tx.writes, tx.reduces) {
		m.written[g] = true
	}
}

func (m *model) partition(addr int) hetm.Partitions {
	return 1 << (addr / (m.config.Size / m.config.Partitions))
}

// rebuild drops the calls in some partitions, and replays the rest.
func (m *model) rebuild(discard hetm.Partitions) {
	m.round = slices.DeleteFunc(m.round, func(c call) bool { return m.partition(c.steps[0].addr)&discard != 0 })
	m.device, m.read, m.written = append(m.device[:0], m.host...), map[int]bool{}, map[int]bool{}
	for _, c := range m.round {
		tx, _, _ := m.run(c)
		m.mark(tx)
	}
}

// Each partition of randomRounds starts with words that any lane may reduce, and
// ends with a plot for each of its lanes. So calls share lines and granules, yet
// their order across lanes changes nothing.
const (
	sharedBytes       = 2048
	plotBytes         = 328
	lanesPerPartition = 12
)

func (m *model) plot(lane int) int {
	return (lane/lanesPerPartition+1)*(m.config.Size/m.config.Partitions) - (lane%lanesPerPartition+1)*plotBytes
}

func (m *model) randomCall(random *rand.Rand) call {
	c := on(random.IntN(m.config.Partitions * lanesPerPartition))
	kinds := 2 + 5*random.IntN(2) // half of the calls only read
	for range 1 + random.IntN(3) {
		addr, n := m.plot(c.lane)+random.IntN(plotBytes-150), 1+random.IntN(150)
		word := random.IntN(sharedBytes / 8)
		shared := c.lane/lanesPerPartition*(m.config.Size/m.config.Partitions) + 8*word
		fold := reduce(shared, hetm.Reduction(word%3), int64(random.Uint64()))
		c.steps = append(c.steps, [...]step{
			load(addr), read(addr, n), store(addr, random.Int64()), increment(addr, 1), fill(addr, n), fold, fold,
		}[random.IntN(kinds)])
	}
	if random.IntN(10) == 0 {
		c.steps = append(c.steps, abort)
	}
	return c
}

func (m *model) launch(r *rig, random *rand.Rand) {
	calls := make([]call, 1+random.IntN(1<<random.IntN(8)/r.effort+1))
	for i := range calls {
		calls[i] = m.randomCall(random)
	}
	fresh, before := random.IntN(3) > 0, maps.Clone(m.written)
	b := r.launch(fresh, calls...)
	touched := map[int]hetm.Partitions{}
	var doubtful []*modelTx
	for i, c := range calls {
		res := b.Results[i]
		if res.Status == hetm.Conflict || res.Status == skipped && touched[c.lane] == ^hetm.Partitions(0) {
			touched[c.lane] = ^hetm.Partitions(0)
			continue
		}
		tx, out, aborted := m.run(c)
		expectBytes("a call's output", b.output(i), out)
		expect("aborted", res.Aborted, aborted)
		snapshot := fresh && touched[c.lane] == 0 && len(tx.writes)+len(tx.reduces) == 0 &&
			!slices.ContainsFunc(tx.reads, func(g int) bool { return before[g] })
		if snapshot && res.Status == committed {
			continue
		}
		expect("status", res.Status, speculative)
		if snapshot {
			doubtful = append(doubtful, tx)
		}
		if len(tx.reads)+len(tx.writes)+len(tx.reduces) > 0 {
			touched[c.lane] |= m.partition(c.steps[0].addr)
		}
		expect("touched", res.Touched, touched[c.lane])
		m.mark(tx)
		m.round = append(m.round, c)
	}
	for _, tx := range doubtful {
		if !slices.ContainsFunc(tx.reads, func(g int) bool { return m.written[g] }) {
			failf("a fresh read of granules %v, which nothing wrote, is speculative", tx.reads)
		}
	}
}

// write makes some CPU commits on the host, and returns their shuffled log and
// the partitions in which it must conflict.
func (m *model) write(random *rand.Rand, stamp *uint64) (log []*hetm.Chunk, conflicts hetm.Partitions) {
	for range 1 + random.IntN(6) {
		lane := random.IntN(m.config.Partitions * lanesPerPartition)
		addr := m.plot(lane) &^ 7
		if random.IntN(3) > 0 {
			addr = lane/lanesPerPartition*(m.config.Size/m.config.Partitions) + random.IntN(sharedBytes)&^7
		}
		le.PutUint64(m.host[addr:], random.Uint64())
		*stamp++
		c := logged(addr, *stamp, 0)
		copy(c.Data, m.host[addr&^(line-1):])
		log = append(log, c)
		if m.read[addr/m.config.Granule] {
			conflicts |= m.partition(addr)
		}
	}
	random.Shuffle(len(log), func(i, j int) { log[i], log[j] = log[j], log[i] })
	return log, conflicts
}

// randomRounds compares a device with the model through launches, cuts and merges.
func randomRounds(r *rig, size, granule int) {
	c := smallRegion()
	c.Size, c.Granule = size, granule
	r.open(c)
	m := &model{config: c, host: make([]byte, size)}
	m.rebuild(0)
	random := rand.New(rand.NewPCG(uint64(size), uint64(granule)))
	var stamp uint64
	for range max(400*regionSize/size/r.effort/r.effort, 100/r.effort) {
		switch random.IntN(6) {
		case 0, 1, 2:
			m.launch(r, random)
		case 3, 4:
			log, conflicts := m.write(random, &stamp)
			expect("conflicts", r.ship(log...), conflicts)
			m.rebuild(conflicts)
		default:
			// Under a policy that favours the device, the CPU loses some partitions.
			before := bytes.Clone(m.host)
			log, conflicts := m.write(random, &stamp)
			expect("conflicts", r.validate(log...), conflicts)
			lost := conflicts & hetm.Partitions(random.Uint64())
			must(r.Apply(conflicts&^lost, lost))
			merged := bytes.Clone(m.host)
			for _, chunk := range log {
				if addr, n := chunk.Entries[0].Bytes(); m.partition(addr)&lost != 0 {
					copy(m.host[addr:addr+n], before[addr:])
				}
			}
			m.rebuild(conflicts &^ lost)

			size, err := r.Seal()
			must(err)
			var out hetm.Chunk
			must(r.Fetch(&out))
			if expect("bytes sealed", size, len(out.Data)); lost == 0 {
				expect("granules sealed", size/granule, len(m.written))
			}
			applyChunk(merged, &out)
			expectBytes("the host's replica after a merge", merged, m.device)
			m.host, m.round = merged, nil
			m.rebuild(0)
		}
		r.expectReplica("beside the model's", m.device)
	}
}
