package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/hetmcached/hetmcached/loadgen/internal/driver"
	"github.com/hetmcached/hetmcached/loadgen/internal/replay"
	"github.com/hetmcached/hetmcached/loadgen/internal/trace"
)

func replayCommand(ctx context.Context, args []string, stdout, stderr io.Writer) error {
	var c replay.Config
	flags := newFlagSet("replay [flags] TRACE\n\nTRACE is a file, or - for standard input; plain, gzip, zstd or bzip2.", stdout)
	addServerFlags(flags, &c.Servers, &c.Timeout)
	format := flags.String("format", string(trace.Auto), "auto, keys (one per line) or twitter (CSV)")
	flags.IntVar(&c.Depth, "depth", 64, "most rows in flight")
	flags.IntVar(&c.ValueSize, "value-size", 100, "bytes to store on a miss when the trace gives no size")
	flags.BoolVar(&c.NoFill, "no-fill", false, "do not store a key after a miss")
	flags.Int64Var(&c.Limit, "limit", 0, "stop after this many rows; 0 plays them all")
	asJSON := flags.Bool("json", false, "print the results as JSON")
	quiet := flags.BoolP("quiet", "q", false, "show no progress")
	if err := parseFlags(flags, args, "TRACE"); err != nil {
		return err
	}
	if err := errors.Join(c.Validate(), trace.Format(*format).Validate(), checkServerFlags(c.Servers, c.Timeout)); err != nil {
		return usageError{err}
	}
	if !*quiet {
		c.Progress = func(elapsed time.Duration, total driver.Counts) {
			fmt.Fprintf(stderr, "%6v  %d requests  %5.1f%% hits  %d errors\n", elapsed, total.Requests, 100*total.HitRatio(), total.Errors)
		}
	}

	path := flags.Arg(0)
	result, playErr := playFile(ctx, path, trace.Format(*format), c)
	if result.Rows == 0 && !result.Interrupted {
		if playErr == nil {
			playErr = fmt.Errorf("%s holds no requests", path)
		}
		return playErr
	}
	var err error
	if *asJSON {
		err = writeJSON(stdout, result)
	} else {
		_, err = fmt.Fprint(stdout, resultTable(result.Result, []string{"rows", fmt.Sprint(result.Rows)}, []string{"fills", fmt.Sprint(result.Fills)}))
	}
	return errors.Join(err, playErr, result.Err())
}

func playFile(ctx context.Context, path string, format trace.Format, c replay.Config) (_ replay.Result, err error) {
	file := os.Stdin
	if path != "-" {
		if file, err = os.Open(path); err != nil {
			return replay.Result{}, err
		}
		defer file.Close()
	}
	// A read from a silent pipe cannot be interrupted, but can be abandoned.
	input, feed := io.Pipe()
	defer input.Close()
	defer context.AfterFunc(ctx, func() { feed.CloseWithError(ctx.Err()) })()
	go func() {
		_, err := io.Copy(feed, file)
		feed.CloseWithError(err)
	}()

	reader, err := trace.NewReader(input, format)
	if err != nil {
		return replay.Result{}, fmt.Errorf("%s: %w", path, err)
	}
	defer reader.Close()
	result, err := replay.Run(ctx, reader, c)
	if err != nil {
		return result, fmt.Errorf("%s: %w", path, err)
	}
	return result, nil
}
