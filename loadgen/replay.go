package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"
	"time"

	"github.com/hetmcached/hetmcached/loadgen/internal/driver"
	"github.com/hetmcached/hetmcached/loadgen/internal/replay"
	"github.com/hetmcached/hetmcached/loadgen/internal/trace"
)

func replayCommand(ctx context.Context, args []string, stdout, stderr io.Writer) error {
	var c replay.Config
	flags := newFlagSet("replay [flags] TRACE\n\nTRACE is a file, or - for standard input; plain, gzip, zstd, xz or bzip2.", stdout)
	servers := addServerFlags(flags)
	var layout trace.Options
	flags.StringVar((*string)(&layout.Format), "format", string(trace.Auto), "auto, keys (one a line), table, twitter, arc or oracle (libCacheSim's oracleGeneral)")
	flags.StringVar(&layout.KeyColumn, "key-column", "", "a table's column of keys: a name in its header, or a number from 1")
	flags.StringVar(&layout.SizeColumn, "size-column", "", "its column of value sizes in bytes, likewise")
	flags.StringVar(&layout.OperationColumn, "op-column", "", "its column of operations")
	flags.StringVar(&layout.TTLColumn, "ttl-column", "", "its column of lifetimes in seconds")
	flags.StringVar(&c.KeyPrefix, "key-prefix", "", "what to put before every key (default: 4 random characters, so that no earlier replay's keys are hit)")
	flags.IntVar(&c.Depth, "depth", 64, "most rows in flight")
	flags.IntVar(&c.ValueSize, "value-size", 100, "bytes to store when the trace gives no size")
	flags.BoolVar(&c.NoFill, "no-fill", false, "do not store a key after a miss")
	flags.Int64Var(&c.Limit, "limit", 0, "stop after this many rows; 0 plays them all")
	output := addReportFlags(flags)
	if err := parseFlags(flags, args, "TRACE"); err != nil {
		return err
	}
	if !flags.Changed("key-prefix") {
		c.KeyPrefix = rand.Text()[:4]
	}
	var err error
	c.Servers, c.Timeout = servers.servers, servers.timeout
	c.Access, err = servers.access()
	if err := errors.Join(err, c.Validate(), layout.Validate()); err != nil {
		return usageError{err}
	}
	if !output.quiet {
		c.Progress = func(elapsed time.Duration, total driver.Counts) {
			fmt.Fprintf(stderr, "%6v  %d requests  %5.1f%% hits  %d errors\n", elapsed, total.Requests, 100*total.HitRatio(), total.Errors)
		}
	}

	path := flags.Arg(0)
	result, playErr := playFile(ctx, path, layout, c)
	if result.Requests == 0 && !result.Interrupted {
		if playErr == nil {
			playErr = fmt.Errorf("%s holds no requests", path)
		}
		return playErr
	}
	if output.json {
		err = writeJSON(stdout, result)
	} else {
		_, err = fmt.Fprint(stdout, resultTable(result.Result.Result, result.rows()...))
	}
	return errors.Join(err, playErr, result.Err())
}

// replayOutput is the JSON form of a replay.
type replayOutput struct {
	replay.Result
	Layout string `json:"layout"`
	// HeldBefore is the items that were there, where the servers tell.
	HeldBefore int `json:"items_held_before"`
}

func (r replayOutput) rows() [][]string {
	rows := [][]string{{"read as", r.Layout}, {"rows", fmt.Sprint(r.Rows)}, {"fills", fmt.Sprint(r.Fills)}}
	if r.TooLarge > 0 {
		rows = append(rows, []string{"too large", fmt.Sprintf("%d values were above the server's -I, and stay misses", r.TooLarge)})
	}
	if r.HeldBefore > 0 {
		rows = append(rows, []string{"not empty", fmt.Sprintf("%d items were there before, and can sway the hit ratio; a fresh server has none", r.HeldBefore)})
	}
	return rows
}

func playFile(ctx context.Context, path string, layout trace.Options, c replay.Config) (out replayOutput, err error) {
	file := os.Stdin
	if path != "-" {
		if file, err = os.Open(path); err != nil {
			return out, err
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

	reader, err := trace.NewReader(input, layout)
	if err != nil {
		return out, fmt.Errorf("%s: %w", path, err)
	}
	defer reader.Close()
	out.Layout = reader.Layout
	for _, addr := range c.Servers {
		stats, _ := c.Stats(ctx, addr, "") // a proxy has none, and the replay reports a server that is down
		items, _ := strconv.Atoi(stats["curr_items"])
		out.HeldBefore += items
	}
	if out.Result, err = replay.Run(ctx, reader, c); err != nil {
		err = fmt.Errorf("%s: %w", path, err)
	}
	return out, err
}
