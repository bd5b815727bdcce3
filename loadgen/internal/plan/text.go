package plan

import (
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/hetmcached/hetmcached/dispatch"
	"github.com/hetmcached/hetmcached/loadgen/internal/chart"
	"github.com/hetmcached/hetmcached/loadgen/internal/report"
)

// String returns the plan for a terminal. Each line says where its figures come from.
func (p *Plan) String() string {
	var t report.Table
	row := func(source, name, format string, args ...string) {
		for _, arg := range args {
			format = strings.Replace(format, "{}", arg, 1)
		}
		t.Rows = append(t.Rows, []string{source, name, format})
	}
	o, m, c, r := p.Settings, p.Memory, p.CPU, p.Rounds
	row("given", "workload", o.Workload.String())
	row("given", "load", p.load())
	row("assumed", "costs", "{} a transaction, {} a key's protocol, {} an exchange",
		o.Costs.Op.String(), o.Costs.Protocol.String(), o.Costs.Exchange.String())
	if o.hasDevice() {
		row("assumed", "device costs", "{} a key, {} a call", o.Costs.DeviceOp.String(), o.Costs.Launch.String())
	}

	row("predicted", "-m needed", p.needed())
	row("predicted", "total memory", "at most {} MiB: 1.1 × {} × {} MiB, and 36 MiB",
		strconv.Itoa(m.TotalMiB), []string{1: "1 replica", 2: "2 replicas"}[m.Replicas], strconv.Itoa(o.MemoryMiB))
	if m.LeastHeld < m.Held {
		row("predicted", "items held", "{} of {} live keys; down to {} as the device stores more of them", whole(m.Held), whole(m.LiveKeys), whole(m.LeastHeld))
	} else {
		row("predicted", "items held", "{} of {} live keys", whole(m.Held), whole(m.LiveKeys))
	}
	if m.FillEvictions < 1 {
		row("predicted", "evictions", "none")
	} else {
		row("predicted", "evictions", "{} in storing every key once, then {} a second; {} of requests miss",
			whole(m.FillEvictions), chart.Compact(m.EvictionsPerSecond), percent(m.MissShare))
	}
	row("predicted", "CPU limit", "{} keys/s, a transaction taking {}",
		chart.Compact(c.KeysPerSecond), time.Duration(c.ResponseSeconds*1e9+0.5).String())
	row("predicted", "CPU aborts", "{} of attempts at that limit; {} of transactions run alone", percent(c.AbortShare), percent(c.SerialShare))
	switch {
	case !o.hasDevice():
	case r.PerSecond == 0:
		row("predicted", "round aborts", "none: the device is all but idle")
	default:
		why := "rounds under " + shortRound.String() + " meet the CPU's writes as the scheduler decides"
		if o.Dispatch == dispatch.Adaptive {
			why = "they follow from when the device is used"
			row("unknown", "device", "up to {} of keys; adaptive uses it only while it measures no loss", percent(r.DeviceShare))
		} else {
			row("predicted", "device", "{} of keys, in {} rounds/s", percent(r.DeviceShare), chart.Compact(r.PerSecond))
		}
		if r.AbortsUnknown {
			row("unknown", "round aborts", "{}; see rounds_aborted in stats hetm", why)
		} else {
			row("predicted", "round aborts", "{} of rounds, losing {} of the device's writes", percent(r.AbortShare), percent(r.LostShare))
		}
		row("predicted", "under a backlog", "{} of rounds abort, if both sides are always busy", percent(r.BackloggedAbortShare))
	}

	source := map[bool]string{true: "advised", false: "given"}
	row(source[p.given.MemoryMiB == 0], "-m", strconv.Itoa(o.MemoryMiB))
	row(source[p.given.Retries == 0], "--retries", strconv.Itoa(o.Retries))
	if o.DeviceOptional && !o.hasDevice() {
		row("advised", "--device", "none: it would be idle, as it needs a thread to find {} keys waiting at once", strconv.Itoa(minBatch))
	}
	if o.hasDevice() {
		row(source[p.given.RoundLength == 0], "--round-length", p.roundLength())
	}
	return t.String() + p.notes() + "\n" + p.Command + "\n"
}

func (p *Plan) load() string {
	o, pace := p.Settings, "closed loop"
	if o.Rate > 0 {
		pace = chart.Compact(o.Rate) + " requests/s"
	}
	return fmt.Sprintf("%d connections × depth %d, %s, on %d threads", o.Connections, o.Depth, pace, o.Threads)
}

func (p *Plan) needed() string {
	m, limit := p.Memory, "bytes"
	if m.NeededMiB == 0 {
		return fmt.Sprintf("more than the largest, %d MiB", mostMiB)
	}
	if m.IndexBound {
		limit = "index slots"
	}
	return fmt.Sprintf("%d MiB to evict nothing: an item takes %.0f B, and %s run out first", m.NeededMiB, m.ItemBytes, limit)
}

func (p *Plan) notes() string {
	var text strings.Builder
	o := p.Settings
	if o.Rate*o.keysPerRequest() > p.CPU.KeysPerSecond {
		text.WriteString("\nThe rate is above the predicted CPU limit, so the figures are for that limit. Add threads or servers, or pipeline.\n")
	}
	if p.CPU.Approximated != "" {
		fmt.Fprintf(&text, "\nThe CPU figures are a mean-value approximation, because %s.\n", p.CPU.Approximated)
	}
	if o.Device == "opencl" {
		text.WriteString("\nThe total memory is for a device that shares the host's, and leaves out OpenCL's own: see Sizing in docs/operations.md.\n")
	}
	if o.Connections > boundConnections {
		fmt.Fprintf(&text, "\nThe total memory allows for %d busy connections. More add their buffers to it.\n", boundConnections)
	}
	if p.Rounds.AbortShare > 0.01 {
		text.WriteString("\nThe round figures are rough: they follow from the assumed costs, and fall when the server shares its cores.\n")
	}
	if p.Rounds.LostShare > 0.1 {
		fmt.Fprintf(&text, "\nThe device is predicted to lose much of its work. Under --dispatch %s the sides share no keys.\n", dispatch.Affinity)
	}
	if o.hasDevice() && p.Rounds.PerSecond == 0 {
		fmt.Fprintf(&text, "\nThe device needs one thread to find %d keys waiting at once. Without that, --device none saves a replica.\n", minBatch)
	}
	return text.String()
}

func whole(n float64) string { return strconv.FormatFloat(n, 'f', 0, 64) }

func percent(share float64) string {
	switch {
	case share == 0:
		return "0%"
	case share < 1e-5:
		return "under 0.001%"
	}
	return strconv.FormatFloat(100*share, 'g', 3, 64) + "%"
}
