package validate

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"strconv"

	"github.com/hetmcached/hetmcached/loadgen/internal/chart"
	"github.com/hetmcached/hetmcached/loadgen/internal/driver"
	"github.com/hetmcached/hetmcached/loadgen/internal/plan"
	"github.com/hetmcached/hetmcached/loadgen/internal/report"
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

// Items overfills servers and counts what they hold. It then gives each workload
// the advised memory, where nothing may be evicted.
func (s Server) Items(ctx context.Context) (Findings, error) { return s.items(ctx, itemsCases) }

func (s Server) items(ctx context.Context, cases []itemsCase) (Findings, error) {
	table := report.Table{Header: []string{"key B", "value B", "keys", "-m", "predicted", "held", "error", "advised -m", "evicted there"}}
	plot := chart.Bars{
		Title: "Items held by an overfilled server: the prediction's error", Y: chart.Axis{Label: "% above what was held"}, Series: make([]chart.BarSeries, 1),
	}
	var held spread
	var evicting float64
	for _, c := range cases {
		o, err := c.options()
		if err != nil {
			return Findings{}, err
		}
		fmt.Fprintf(s.Log, "items: %s\n", o.Workload)
		small, found, err := s.fill(ctx, o)
		if err != nil {
			return Findings{}, err
		}
		o.MemoryMiB = 0
		advised, all, err := s.fill(ctx, o)
		if err != nil {
			return Findings{}, err
		}
		predicted := small.Memory.Held
		held.addPercent(predicted, found)
		evicted := float64(c.keys) - all
		evicting = max(evicting, 100*evicted/float64(c.keys))
		table.Rows = append(table.Rows, []string{
			c.keySize, c.valueSize, strconv.Itoa(c.keys), strconv.Itoa(c.memoryMiB), fmt.Sprintf("%.0f", predicted), fmt.Sprintf("%.0f", found),
			fmt.Sprintf("%+.2f%%", 100*(predicted/found-1)), strconv.Itoa(advised.Settings.MemoryMiB), fmt.Sprintf("%.0f", evicted),
		})
		plot.Groups = append(plot.Groups, fmt.Sprintf("%s B, -m %d", c.valueSize, c.memoryMiB))
		plot.Series[0].Values = append(plot.Series[0].Values, math.Round(1000*(predicted/found-1))/10)
	}
	return Findings{
		Title: "Items held, against the server", Cases: table,
		Errors: []Error{
			{"items held, mean", held.mean(), percent, 0},
			{"items held, worst", held.worst, percent, itemsLimit},
			{"keys evicted at the advised -m, worst", evicting, percent, 0.01},
		},
		Plots: map[string]chart.Chart{"plan-items.svg": plot},
	}, nil
}

// fill returns a plan, and how many keys its server gives back after storing all.
func (s Server) fill(ctx context.Context, o plan.Options) (p *plan.Plan, held float64, err error) {
	if p, err = plan.Make(o); err != nil {
		return nil, 0, err
	}
	err = s.withFilled(ctx, p, nil, func(c driver.Config) error {
		counts, err := driver.Count(ctx, c)
		held = float64(counts.Hits)
		return cmp.Or(err, counts.Err())
	})
	return p, held, err
}
