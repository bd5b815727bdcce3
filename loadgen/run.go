package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/hetmcached/hetmcached/loadgen/internal/chart"
	"github.com/hetmcached/hetmcached/loadgen/internal/driver"
	"github.com/hetmcached/hetmcached/loadgen/internal/workload"
)

// runOutput is the JSON form of a run.
type runOutput struct {
	driver.Result
	Config driver.Config `json:"config"`
}

func runCommand(ctx context.Context, args []string, stdout, stderr io.Writer) (err error) {
	var c driver.Config
	flags := newFlagSet("run [flags]", stdout)
	addServerFlags(flags, &c.Servers, &c.Timeout)
	flags.StringVar((*string)(&c.Driver), "driver", string(driver.Fast), "client to use: fast or gomemcache")
	flags.IntVarP(&c.Connections, "connections", "c", 16, "connections to each server")
	flags.IntVar(&c.Depth, "depth", 1, "requests that a connection sends before it reads their replies")
	flags.Float64Var(&c.Rate, "rate", 0, "requests per second in all; 0 sends as fast as replies come")
	flags.DurationVar(&c.Warmup, "warmup", time.Second, "load before measuring starts")
	flags.DurationVarP(&c.Duration, "duration", "d", 10*time.Second, "time to measure")
	workloadFlags := workload.AddFlags(flags)
	noPrefill := flags.Bool("no-prefill", false, "do not set every key first")
	asJSON := flags.Bool("json", false, "print the results as JSON")
	quiet := flags.BoolP("quiet", "q", false, "show no progress")
	if err := parseFlags(flags, args); err != nil {
		return err
	}
	if c.Workload, err = workloadFlags.Spec(); err == nil {
		err = c.Validate()
	}
	if err != nil {
		return usageError{err}
	}
	if err := checkServerFlags(c.Servers, c.Timeout); err != nil {
		return err
	}
	if *quiet {
		stderr = io.Discard
	}

	result, err := fillAndRun(ctx, c, !*noPrefill, stderr)
	if ctx.Err() != nil && err != nil {
		result, err = driver.Result{Interrupted: true}, nil
	}
	if err != nil {
		return err
	}
	if *asJSON {
		err = writeJSON(stdout, runOutput{result, c})
	} else {
		_, err = fmt.Fprint(stdout, resultTable(result, []string{"workload", c.Workload.String()}, []string{"load", describeLoad(c)}))
	}
	return errors.Join(err, result.Err())
}

func fillAndRun(ctx context.Context, c driver.Config, prefill bool, progress io.Writer) (driver.Result, error) {
	if prefill {
		fmt.Fprintf(progress, "setting %d keys\n", c.Workload.Keys)
		counts, err := driver.Fill(ctx, c)
		if err := errors.Join(err, counts.Err()); err != nil {
			return driver.Result{}, fmt.Errorf("prefill: %w", err)
		}
	}
	c.Progress = func(elapsed time.Duration, second driver.Counts) {
		phase := ""
		if elapsed <= c.Warmup {
			phase = "  (warm-up)"
		}
		fmt.Fprintf(progress, "%6v  %6s keys/s  %5.1f%% hits  %d errors%s\n",
			elapsed, chart.Compact(float64(second.Keys)), 100*second.HitRatio(), second.Errors, phase)
	}
	return driver.Run(ctx, c)
}

func describeLoad(c driver.Config) string {
	pace := "closed loop"
	if c.Rate > 0 {
		pace = chart.Compact(c.Rate) + " requests/s offered"
	}
	return fmt.Sprintf("%s: %d connections × depth %d, %s, %s driver", strings.Join(c.Servers, ", "), c.Connections, c.Depth, pace, c.Driver)
}
