package server

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/dispatch"
	"github.com/hetmcached/hetmcached/internal/testrig/faulty"
)

const hotKeyCount = 6

// registers is the model's state: a number for each key, or 0 if it is absent.
type registers [hotKeyCount]int

// access is one meta command: get, set, add, delete or increment, by first letter.
type access struct {
	verb       byte
	key, value int
}

func (a access) request() string {
	value := strconv.Itoa(a.value)
	switch a.verb {
	case 'g':
		return fmt.Sprintf("mg hot%d v\r\n", a.key)
	case 's':
		return fmt.Sprintf("ms hot%d %d\r\n%s\r\n", a.key, len(value), value)
	case 'a':
		return fmt.Sprintf("ms hot%d %d ME\r\n%s\r\n", a.key, len(value), value)
	case 'd':
		return fmt.Sprintf("md hot%d\r\n", a.key)
	default:
		return fmt.Sprintf("ma hot%d v\r\n", a.key)
	}
}

// apply returns the reply, a value standing for its VA.
func (r *registers) apply(a access) string {
	v := &r[a.key]
	switch {
	case a.verb == 'g' && *v == 0:
		return "EN"
	case a.verb == 'a' && *v != 0:
		return "NS"
	case a.verb == 's', a.verb == 'a':
		*v = a.value
		return "HD"
	case *v == 0:
		return "NF"
	case a.verb == 'd':
		*v = 0
		return "HD"
	case a.verb == 'i':
		*v++
	}
	return strconv.Itoa(*v)
}

// registerModel's input is a list of accesses: a transaction if there are several.
var registerModel = porcupine.Model{
	Init: func() any { return registers{} },
	Step: func(state, input, output any) (bool, any) {
		next, accesses := state.(registers), input.([]access)
		replies := make([]string, len(accesses))
		for i, a := range accesses {
			replies[i] = next.apply(a)
			if len(accesses) > 1 && (replies[i] == "NS" || replies[i] == "NF") {
				return output == fmt.Sprintf("ABORTED %d %s", i, replies[i]), state
			}
		}
		return output == strings.Join(replies, " "), next
	},
}

func (c *client) metaReply() string {
	switch line := c.line(); {
	case strings.HasPrefix(line, "VA "):
		return strings.TrimRight(c.line(), " ")
	case strings.HasPrefix(line, "COMMITTED "):
		replies := make([]string, must(strconv.Atoi(line[len("COMMITTED "):])))
		for i := range replies {
			replies[i] = c.metaReply()
		}
		return strings.Join(replies, " ")
	default:
		return line
	}
}

// recordHistory has each client send a few short pipelines, on emptied keys.
func recordHistory(clients []*client, seed uint64, transactions bool) (history []porcupine.Operation) {
	clients[0].exchange("flush_all\r\n", "OK\r\n")
	var (
		clock atomic.Int64
		mu    sync.Mutex
		wg    sync.WaitGroup
	)
	for id, c := range clients {
		wg.Go(func() {
			rng := rand.New(rand.NewPCG(seed, uint64(id)))
			for range 12 {
				ops, text := make([]porcupine.Operation, 1+rng.IntN(3)), ""
				for i := range ops {
					accesses, commands := make([]access, 1), ""
					if transactions && rng.IntN(3) == 0 {
						accesses = make([]access, 2+rng.IntN(3))
					}
					for j := range accesses {
						accesses[j] = access{"gggsssiiiad"[rng.IntN(11)], rng.IntN(hotKeyCount), 1000 * (1 + rng.IntN(1e6))}
						commands += accesses[j].request()
					}
					if len(accesses) > 1 {
						commands = "multi\r\n" + commands + "exec\r\n"
					}
					ops[i], text = porcupine.Operation{ClientId: id, Input: accesses, Call: clock.Add(1)}, text+commands
				}
				c.send(text)
				for i := range ops {
					ops[i].Output = c.metaReply()
					ops[i].Return = clock.Add(1)
				}
				mu.Lock()
				history = append(history, ops...)
				mu.Unlock()
			}
		})
	}
	wg.Wait()
	return history
}

func (r *rig) dialMany(n int) []*client {
	clients := make([]*client, n)
	for i := range clients {
		clients[i] = r.dial()
	}
	return clients
}

func checkHistories(t *testing.T, o cache.Options, transactions bool) {
	if o.Dispatch.Device != nil {
		device := faulty.Wrap(o.Dispatch.Device)
		device.Jitter(1)
		o.Dispatch.Device = device
	}
	o.Memory = 4 << 20
	r := newRig(t, o, Options{})
	clients := r.dialMany(4)
	// A history proves little unless both sides wrote, and in the worst mode clashed.
	contested := func() bool {
		s := r.cache.Stats()
		return o.Dispatch.Mode != dispatch.Shared || s.Dispatch.DeviceCommits > 0 && s.Dispatch.CPUCommits > 0 && s.Region.RoundsAborted > 0
	}
	for seed, start := uint64(0), time.Now(); seed < 15 || !contested(); seed++ {
		if history := recordHistory(clients, seed, transactions); !porcupine.CheckOperations(registerModel, history) {
			t.Fatalf("seed %d: no serial order explains %v", seed, history)
		}
		if t.Failed() || time.Since(start) > patience/2 {
			t.Fatalf("the sides never clashed: %+v", r.cache.Stats())
		}
	}
	if c := r.Stats().Commands; transactions && (c.TxCommitted == 0 || c.TxAborted == 0) {
		t.Errorf("%d transactions committed and %d aborted, want some of each", c.TxCommitted, c.TxAborted)
	}
}

func TestLinearizable(t *testing.T) {
	eachMode(t, func(t *testing.T, o cache.Options) { checkHistories(t, o, false) })
	eachRealDevice(t, dispatch.Shared, func(t *testing.T, o cache.Options) { checkHistories(t, o, false) })
}

func TestStrictlySerializable(t *testing.T) {
	eachMode(t, func(t *testing.T, o cache.Options) { checkHistories(t, o, true) })
	eachRealDevice(t, dispatch.Shared, func(t *testing.T, o cache.Options) { checkHistories(t, o, true) })
}

func TestHistoryCheckerRejectsAnomalies(t *testing.T) {
	write := porcupine.Operation{Input: []access{{'s', 0, 5}, {'s', 1, 5}}, Output: "HD HD", Call: 0, Return: 3}
	for name, read := range map[string]porcupine.Operation{
		"torn":  {Input: []access{{'g', 0, 0}, {'g', 1, 0}}, Output: "5 EN", Call: 1, Return: 2},
		"stale": {Input: []access{{'g', 0, 0}}, Output: "EN", Call: 4, Return: 5},
	} {
		if porcupine.CheckOperations(registerModel, []porcupine.Operation{write, read}) {
			t.Errorf("a %s read passed", name)
		}
	}
}

func TestTransfersKeepTheirTotal(t *testing.T) {
	const accounts, opening = 16, 1_000_000
	eachMode(t, func(t *testing.T, o cache.Options) {
		r := newRig(t, o, Options{})
		audit, numbers := "multi\r\n", []int(nil)
		for n := 0; len(numbers) < accounts; n++ {
			// Their homes alternate, whatever the hash seed.
			if key := fmt.Sprint("account", n); (r.cache.Home([]byte(key)) == dispatch.CPU) == (len(numbers)%2 == 0) {
				r.dial().exchange(setRequest(key, strconv.Itoa(opening)), "STORED\r\n")
				audit, numbers = audit+"mg "+key+" v\r\n", append(numbers, n)
			}
		}
		var wg sync.WaitGroup
		for id, c := range r.dialMany(6) {
			wg.Go(func() {
				rng := rand.New(rand.NewPCG(7, uint64(id)))
				for range 150 {
					from, to, amount := numbers[rng.IntN(accounts)], numbers[rng.IntN(accounts)], rng.IntN(100)
					switch id % 3 {
					case 0:
						c.exchange(fmt.Sprintf("multi\r\nma account%d MD D%d q\r\nma account%d D%[2]d q\r\nexec\r\n", from, amount, to), "COMMITTED 2\r\n")
					case 1: // single-key writes, which the device may run, change no balance
						c.exchange(fmt.Sprintf("ma account%d D0 q\r\nma account%d D0 q\r\nmn\r\n", from, to), "MN\r\n")
					default:
						c.send(audit + "exec\r\n")
						balances, total := slices.Collect(strings.FieldsSeq(c.metaReply())), 0
						for _, balance := range balances {
							total += must(strconv.Atoi(balance))
						}
						if total != accounts*opening {
							t.Errorf("balances %v make %d, want %d", balances, total, accounts*opening)
							return
						}
					}
				}
			})
		}
		wg.Wait()
		if d := r.cache.Stats().Dispatch; o.Dispatch.Mode == dispatch.Affinity && (d.DeviceCommits == 0 || d.CPUCommits == 0) {
			t.Errorf("the accounts were not on both sides: %+v", d)
		}
	})
}
