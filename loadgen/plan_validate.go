package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"time"

	"github.com/hetmcached/hetmcached/loadgen/internal/launch"
	"github.com/hetmcached/hetmcached/loadgen/internal/plan/validate"
)

func planValidateCommand(ctx context.Context, args []string, stdout, stderr io.Writer) error {
	server := validate.Server{Log: stderr}
	flags := newFlagSet("plan validate [flags]\n\nThe exit status is 1 if an error is over its limit.", stdout)
	names := flags.StringSlice("suites", []string{"simulation", "items", "long-rounds", "short-rounds"}, "what to compare the predictions with; all but simulation start servers on loopback")
	transactions := flags.Int("transactions", 20_000, "transactions to simulate for each workload")
	flags.IntVar(&server.Starts, "starts", 4, "servers to start for each workload of rounds")
	flags.DurationVarP(&server.Duration, "duration", "d", 1500*time.Millisecond, "time to drive each of those; a third of it for short rounds")
	flags.StringVar(&server.Path, "hetmcached", "", "the hetmcached program (default: next to loadgen, on PATH, or built from the checkout)")
	plots := flags.String("plots", "", "folder to write the simulation's plots to, as SVG")
	quiet := flags.BoolP("quiet", "q", false, "show no progress")
	if err := parseFlags(flags, args); err != nil {
		return err
	}
	var findings validate.Findings
	suites := map[string]func(context.Context, validate.Server) error{
		"simulation": func(ctx context.Context, _ validate.Server) error { return findings.Simulation(ctx, *transactions) },
		"items":      findings.Items, "long-rounds": findings.LongRounds, "short-rounds": findings.ShortRounds,
	}
	if len(*names) == 0 || slices.ContainsFunc(*names, func(name string) bool { return suites[name] == nil }) {
		return usageError{fmt.Errorf("--suites %q: choose from simulation, items, long-rounds and short-rounds", *names)}
	}
	if *transactions < 1 || server.Starts < 1 || server.Duration <= 0 {
		return usageError{fmt.Errorf("--transactions %d, --starts %d and --duration %v: each must be positive", *transactions, server.Starts, server.Duration)}
	}
	if *plots != "" {
		if err := os.MkdirAll(*plots, 0o755); err != nil {
			return usageError{fmt.Errorf("--plots %s: %w", *plots, err)}
		}
	}
	if *quiet {
		server.Log = io.Discard
	}
	if slices.ContainsFunc(*names, func(name string) bool { return name != "simulation" }) {
		path, remove, err := launch.FindHetmcached(ctx, server.Path)
		if err != nil {
			return err
		}
		defer remove()
		server.Path = path
	}

	var err error
	for _, name := range *names {
		if err = suites[name](ctx, server); err != nil {
			err = fmt.Errorf("%s: %w", name, err)
			break
		}
	}
	if *plots != "" {
		err = errors.Join(err, findings.Page().WriteCharts(*plots))
	}
	return errors.Join(err, findings.Page().WriteText(stdout), findings.Err())
}
