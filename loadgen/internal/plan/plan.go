package plan

import (
	"strconv"
	"strings"

	"github.com/hetmcached/hetmcached/loadgen/internal/model"
)

// Plan is a server's settings and what to expect of it.
type Plan struct {
	// Settings is the options, with the advice in place of what they left open.
	Settings   Options `json:"settings"`
	Prediction `json:"predicted"`
	Command    string `json:"command"`

	given     Options
	keys      model.Popularity
	placement model.Placement
	sets      float64 // in the index
	itemSpan  float64 // bytes that transactions touch: a value in pages is not among them
}

// Prediction holds the figures that come from the models. None is measured.
type Prediction struct {
	// KeysPerSecond is the offered rate, or the CPU's limit if that is lower.
	KeysPerSecond float64 `json:"keys_per_second"`
	Memory        Memory  `json:"memory"`
	CPU           CPU     `json:"cpu"`
	Rounds        Rounds  `json:"rounds"`
}

// Make plans a server for the options.
func Make(o Options) (*Plan, error) {
	if err := o.Validate(); err != nil {
		return nil, err
	}
	p := &Plan{Settings: o, given: o, keys: model.Zipf(o.Workload.Keys, o.Workload.Zipf)}
	if err := p.planMemory(); err != nil {
		return nil, err
	}
	if err := p.planCPU(); err != nil {
		return nil, err
	}
	if p.KeysPerSecond = p.CPU.KeysPerSecond; o.Rate > 0 {
		p.KeysPerSecond = min(p.KeysPerSecond, o.Rate*o.keysPerRequest())
	}
	p.Memory.EvictionsPerSecond = p.KeysPerSecond * o.writeShare() * p.Memory.MissShare
	p.planRounds()
	if o.DeviceOptional && o.hasDevice() && p.Rounds.PerSecond == 0 {
		o.Device = "none"
		return Make(o)
	}
	p.Command = "hetmcached " + strings.Join(p.Args(), " ")
	return p, nil
}

// Args returns the server's arguments.
func (p *Plan) Args() []string {
	const defaultConnections, spareConnections = 1024, 16
	o, defaults := p.Settings, Default()
	args := []string{"-m", strconv.Itoa(o.MemoryMiB), "-t", strconv.Itoa(o.Threads)}
	if o.maxValueMiB() > 1 {
		args = append(args, "-I", strconv.Itoa(o.maxValueMiB())+"m")
	}
	if o.Connections > defaultConnections-spareConnections {
		args = append(args, "-c", strconv.Itoa(o.Connections+spareConnections))
	}
	if o.Granule != defaults.Granule {
		args = append(args, "--granule", strconv.Itoa(o.Granule))
	}
	args = append(args, "--retries", strconv.Itoa(o.Retries), "--device", o.Device)
	if o.hasDevice() {
		args = append(args, "--dispatch", string(o.Dispatch), "--round-length", p.roundLength())
	}
	return args
}

// roundLength keeps to ASCII, for the sake of shells and unit files.
func (p *Plan) roundLength() string {
	return strings.ReplaceAll(p.Settings.RoundLength.String(), "µ", "u")
}
