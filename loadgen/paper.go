package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime/pprof"
	"strings"

	"github.com/hetmcached/hetmcached/loadgen/internal/paper"
)

func paperCommand(ctx context.Context, args []string, stdout, stderr io.Writer) (err error) {
	o := paper.Defaults()
	flags := newFlagSet("paper [flags]\n\nExperiments: "+strings.Join(paper.Names(), ", "), stdout)
	flags.StringSliceVar(&o.Only, "only", nil, "run only these experiments")
	flags.StringVar(&o.Trial, "trial", "", "run only the trials whose names contain this, and compare nothing")
	flags.BoolVar(&o.TargetsOnly, "targets", false, "run only the trials that the targets need, and plot nothing")
	flags.DurationVarP(&o.Duration, "duration", "d", o.Duration, "least length of each repetition")
	flags.IntVar(&o.Reps, "reps", o.Reps, "least repetitions of each trial")
	flags.DurationVar(&o.Settle, "settle", o.Settle, "most time spent on further repetitions, until a figure with a target settles")
	flags.StringSliceVar(&o.Buses, "bus", o.Buses, "the emulator's bus: free, pcie or both")
	flags.StringVar((*string)(&o.Device), "device", string(o.Device), "emulated or opencl")
	flags.StringVar(&o.OpenCLDevice, "opencl-device", "", "the OpenCL device's index, or part of its name")
	flags.Float64Var(&o.Scale, "scale", o.Scale, "multiply the sizes of regions and caches, and the keys")
	flags.DurationSliceVar(&o.Rounds, "rounds", o.Rounds, "round lengths of figures 3 and 4")
	flags.DurationVar(&o.ConflictRound, "conflict-round", o.ConflictRound, "round length of figure 5")
	flags.IntVar(&o.Submitters, "submitters", o.Submitters, "goroutines that submit to the cache")
	flags.IntVar(&o.Batch, "batch", o.Batch, "operations that each submits at a time")
	out := flags.String("out", "", "folder for index.html, results.json and the plots as SVG")
	profile := flags.String("cpuprofile", "", "file for a CPU profile of the whole run")
	output := addReportFlags(flags)
	if err := parseFlags(flags, args); err != nil {
		return err
	}
	if err := o.Validate(); err != nil {
		return usageError{err}
	}
	if o.Device == paper.OpenCL && flags.Changed("bus") {
		return usageError{errors.New("--bus sets the emulator's bus: leave it out with --device opencl")}
	}
	if *out != "" {
		if err := os.MkdirAll(*out, 0o755); err != nil {
			return usageError{fmt.Errorf("--out: %w", err)}
		}
	}
	if *profile != "" {
		file, createErr := os.Create(*profile)
		if createErr != nil {
			return usageError{fmt.Errorf("--cpuprofile: %w", createErr)}
		}
		defer func() { err = errors.Join(err, file.Close()) }()
		if err := pprof.StartCPUProfile(file); err != nil {
			return err
		}
		defer pprof.StopCPUProfile()
	}
	o.Log = output.progress(stderr)

	results, runErr := paper.Run(ctx, o)
	if len(results.Experiments) == 0 {
		return runErr
	}
	err = writeReport(stdout, output, results)
	if *out != "" {
		fmt.Fprintf(o.Log, "\nwriting to %s\n", *out)
		err = errors.Join(err, results.WriteFiles(*out))
	}
	return errors.Join(runErr, err)
}
