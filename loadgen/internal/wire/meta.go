package wire

import (
	"bytes"
	"fmt"
	"io"
	"strconv"
)

var metaModes = [...]string{Set: "", Add: " ME", Replace: " MR"}

func (b *batch) writeMeta(w io.Writer, buf []byte, c *command) ([]byte, error) {
	switch c.op {
	case Get:
		for i := c.first; i < c.last; i++ {
			buf = append(append(append(buf, "mg "...), b.key(i)...), " v f\r\n"...)
		}
		return buf, nil
	case Delete:
		return append(append(append(buf, "md "...), b.key(c.first)...), "\r\n"...), nil
	}
	buf = strconv.AppendInt(append(append(append(buf, "ms "...), b.key(c.first)...), ' '), int64(c.size), 10)
	buf = append(strconv.AppendInt(append(buf, " T"...), int64(c.ttl), 10), metaModes[c.op]...)
	buf, err := writeValue(w, append(buf, "\r\n"...), b.key(c.first), c.size)
	return append(buf, "\r\n"...), err
}

func (r *replyReader) readMeta(b *batch, c *command, result *Result) error {
	for i := c.first; i < c.last; i++ {
		line, err := r.line()
		if err != nil {
			return err
		}
		switch header, isValue := bytes.CutPrefix(line, []byte("VA ")); {
		case isValue && c.op == Get:
			size, rest := cutNumber(header)
			rest, hasFlags := bytes.CutPrefix(rest, []byte(" f"))
			flags, rest := cutNumber(rest)
			if !hasFlags || !validItem(flags, size) || len(rest) > 0 {
				return fmt.Errorf("malformed reply %.300q", line)
			}
			err = r.readItem(b.key(i), int(size), uint32(flags), result)
		case string(line) == "HD" && c.op != Get:
			result.Hits++
		case string(line) == "EN" && c.op == Get, string(line) == "NF" && c.op == Delete, string(line) == "NS" && (c.op == Add || c.op == Replace):
		default:
			err = refusal(c.op, line, result)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// readCommit reads the line that comes before a transaction's replies.
func (r *replyReader) readCommit() error {
	line, err := r.line()
	switch {
	case err != nil || bytes.HasPrefix(line, []byte("COMMITTED ")):
		return err
	case string(line) == "ERROR":
		return fmt.Errorf("%w multi with ERROR: only hetmcached has transactions", errRefused)
	}
	return fmt.Errorf("%w exec with %.120q", errRefused, line)
}
