package wire

import (
	"context"
	"fmt"
	"io"
	"strings"
	"time"
)

// Stats runs "stats", or "stats GROUP", on a connection of its own.
func Stats(ctx context.Context, addr, group string) (map[string]string, error) {
	return Access{}.Stats(ctx, addr, group)
}

// Stats is the function [Stats] for a server that needs TLS or a login. It speaks text.
func (a Access) Stats(ctx context.Context, addr, group string) (map[string]string, error) {
	a.Protocol = Text
	l, err := dialLink(ctx, addr, Options{Access: a})
	if err != nil {
		return nil, err
	}
	defer l.close()
	l.extendDeadline(time.Now())
	request := strings.TrimSpace("stats " + group)
	stats := map[string]string{}
	if _, err = io.WriteString(l.conn, request+"\r\n"); err == nil {
		err = l.replies.readStats(stats)
	}
	if err != nil {
		return nil, fmt.Errorf("%s on %s: %w", request, addr, err)
	}
	return stats, nil
}

func (r *replyReader) readStats(stats map[string]string) error {
	for {
		line, err := r.line()
		if err != nil || string(line) == "END" {
			return err
		}
		stat, ok := strings.CutPrefix(string(line), "STAT ")
		if !ok {
			return fmt.Errorf("unexpected reply %.120q", line)
		}
		name, value, _ := strings.Cut(stat, " ")
		stats[name] = value
	}
}
