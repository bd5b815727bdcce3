package main

import (
	"context"
	"fmt"
	"io"

	"github.com/hetmcached/hetmcached/loadgen/internal/plan"
	"github.com/hetmcached/hetmcached/loadgen/internal/workload"
)

func planCommand(ctx context.Context, args []string, stdout, stderr io.Writer) (err error) {
	if len(args) > 0 && args[0] == "validate" {
		return planValidateCommand(ctx, args[1:], stdout, stderr)
	}
	o := plan.Default()
	flags := newFlagSet("plan [flags]\n       loadgen plan validate [flags]   (measure the predictions' errors)", stdout)
	workloadFlags := workload.AddFlags(flags)
	flags.IntVarP(&o.Connections, "connections", "c", o.Connections, "connections to the server")
	flags.IntVar(&o.Depth, "depth", o.Depth, "requests that a connection sends before it reads their replies")
	flags.Float64Var(&o.Rate, "rate", 0, "requests per second in all; 0 is as many as the server takes")
	flags.IntVarP(&o.MemoryMiB, "memory-limit", "m", 0, "the server's -m, in MiB; 0 advises one")
	flags.IntVarP(&o.Threads, "threads", "t", o.Threads, "the server's -t, each thread with a core")
	flags.StringVar(&o.Device, "device", o.Device, "the server's --device: emulated, opencl or none; unless given, none is advised where it would be idle")
	flags.StringVar((*string)(&o.Dispatch), "dispatch", string(o.Dispatch), "the server's --dispatch: adaptive, affinity or shared")
	flags.IntVar(&o.Granule, "granule", o.Granule, "the server's --granule, in bytes")
	flags.IntVar(&o.Retries, "retries", 0, "the server's --retries; 0 advises a budget")
	flags.DurationVar(&o.RoundLength, "round-length", 0, "the server's --round-length; 0 advises one")
	flags.DurationVar(&o.Costs.Op, "op-time", o.Costs.Op, "assumed time of one key's transaction on the CPU")
	flags.DurationVar(&o.Costs.Protocol, "protocol-time", o.Costs.Protocol, "assumed time to parse and answer for one key")
	flags.DurationVar(&o.Costs.Exchange, "exchange-time", o.Costs.Exchange, "assumed time of one read and one write of a socket")
	flags.DurationVar(&o.Costs.DeviceOp, "device-op-time", o.Costs.DeviceOp, "assumed time that one key adds to a launch")
	flags.DurationVar(&o.Costs.Launch, "launch-time", o.Costs.Launch, "assumed time of one call to the device, with its transfers")
	asJSON := flags.Bool("json", false, "print the plan as JSON")
	if err := parseFlags(flags, args); err != nil {
		return err
	}
	o.DeviceOptional = !flags.Changed("device")
	if o.Workload, err = workloadFlags.Spec(); err == nil {
		err = o.Validate()
	}
	if err != nil {
		return usageError{err}
	}
	p, err := plan.Make(o)
	if err != nil {
		return err
	}
	if *asJSON {
		return writeJSON(stdout, p)
	}
	_, err = fmt.Fprint(stdout, p)
	return err
}
