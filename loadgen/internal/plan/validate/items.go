package validate

import (
	"cmp"
	"context"
	"fmt"
	"strconv"

	"github.com/hetmcached/hetmcached/dispatch"
	"github.com/hetmcached/hetmcached/loadgen/internal/driver"
	"github.com/hetmcached/hetmcached/loadgen/internal/launch"
	"github.com/hetmcached/hetmcached/loadgen/internal/plan"
	"github.com/hetmcached/hetmcached/loadgen/internal/report"
	"github.com/hetmcached/hetmcached/loadgen/internal/trial"
)

const itemsLimit = 5

type itemsCase struct {
	keySize, valueSize string
	keys, memoryMiB    int
}

// Each is offered about one and a half times what fits.
var itemsCases = []itemsCase{
	{"8", "1", 1_000_000, 32},
	{"16", "32", 1_400_000, 64},
	{"16", "32", 90_000, 4},
	{"20", "273", 280_000, 64},
	{"36", "799", 200_000, 128},
	{"44", "1030", 80_000, 64},
	{"16", "4000", 90_000, 256},
	{"16", "100k", 900, 64},
	{"16", "600k", 300, 128},
	{"16-60", "10-1000", 160_000, 64},
	{"16", "32:9,4k:1", 190_000, 64},
	{"16", "100:99,200k:1", 80_000, 128},
}

func (c itemsCase) options() (plan.Options, error) {
	o := plan.Default()
	w := &o.Workload
	w.Keys, o.MemoryMiB = c.keys, c.memoryMiB
	return o, cmp.Or(w.KeySize.Set(c.keySize), w.ValueSize.Set(c.valueSize))
}

// Items overfills servers and counts what they hold: one without a device, and one
// whose device stores half of the keys. It then gives each workload the advised
// memory, where nothing may be evicted.
func (f *Findings) Items(ctx context.Context, s Server) error { return f.items(ctx, s, itemsCases) }

func (f *Findings) items(ctx context.Context, s Server, cases []itemsCase) error {
	table := report.Table{Header: []string{"key B", "value B", "keys", "-m", "predicted", "held", "least with a device", "held", "advised -m", "evicted there"}}
	var held, short trial.Series
	var evicting float64
	for _, c := range cases {
		o, err := c.options()
		if err != nil {
			return err
		}
		fmt.Fprintf(s.Log, "items: %s\n", o.Workload)
		alone, halved, advised := o, o, o
		alone.Device, halved.Dispatch, advised.MemoryMiB = "none", dispatch.Affinity, 0
		var m [3]plan.Memory
		var found [3]float64
		for i, o := range []plan.Options{alone, halved, advised} {
			if m[i], found[i], err = s.fill(ctx, o); err != nil {
				return err
			}
		}
		held = append(held, percent(m[0].Held, found[0]))
		short = append(short, percent(max(found[1], m[1].LeastHeld), found[1]))
		evicted := float64(c.keys) - found[2]
		evicting = max(evicting, 100*evicted/float64(c.keys))
		table.Rows = append(table.Rows, []string{
			c.keySize, c.valueSize, strconv.Itoa(c.keys), strconv.Itoa(c.memoryMiB), fmt.Sprintf("%.0f", m[0].Held), fmt.Sprintf("%.0f", found[0]),
			fmt.Sprintf("%.0f", m[1].LeastHeld), fmt.Sprintf("%.0f", found[1]), strconv.Itoa(m[2].NeededMiB), fmt.Sprintf("%.0f", evicted),
		})
	}
	f.sections = append(f.sections, report.Section{Title: "Items held by the server", Tables: []report.Table{table}})
	f.addErrors("items", "items held in %", held, noLimit, itemsLimit)
	f.addErrors("items", "with a device, under the least in %", short, noLimit, itemsLimit)
	f.add("items", "keys evicted at the advised -m in %, worst", evicting, 0.01)
	return nil
}

// fill returns what is predicted, and how many keys the server gives back after storing all.
func (s Server) fill(ctx context.Context, o plan.Options) (predicted plan.Memory, held float64, err error) {
	p, err := plan.Make(o)
	if err != nil {
		return predicted, 0, err
	}
	err = s.withFilled(ctx, p, nil, func(_ *launch.Server, c driver.Config) error {
		counts, err := driver.Count(ctx, c)
		held = float64(counts.Hits)
		return cmp.Or(err, counts.Err())
	})
	return p.Memory, held, err
}
