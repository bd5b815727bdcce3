package trace

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
	"golang.org/x/text/encoding/unicode"
)

func readAll(source io.Reader, format Format) (string, error) {
	r, err := NewReader(source, format)
	if err != nil {
		return "", err
	}
	defer r.Close()
	var rows strings.Builder
	for rows.Len() < 1<<20 {
		row, err := r.Next()
		if errors.Is(err, io.EOF) {
			break
		}
		if err != nil {
			return rows.String(), err
		}
		if len(row.Key) == 0 || len(row.Key) > 250 || bytes.ContainsAny(row.Key, " \r\n\x00") {
			panic(fmt.Sprintf("illegal key %q", row.Key))
		}
		fmt.Fprintf(&rows, "%s %s %d %d;", row.Op, row.Key, row.ValueSize, row.TTL)
	}
	return rows.String(), nil
}

func gzipped(text string) string {
	var out bytes.Buffer
	w := gzip.NewWriter(&out)
	_, _ = io.WriteString(w, text)
	w.Close()
	return out.String()
}

func zstded(text string) string {
	w, _ := zstd.NewWriter(nil, zstd.WithEncoderConcurrency(1))
	return string(w.EncodeAll([]byte(text), nil))
}

func utf16(text string) string {
	out, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(text)
	return out
}

const (
	header   = "timestamp,key,key size,value size,client id,operation,TTL\n"
	rows     = "0,a:1,3,32,7,get,0\n1,b,4,10,7,set,60\n"
	wantRows = "get a:1 32 0;set b~~~ 10 60;"
	wantKeys = "get a 0 0;get b 0 0;"
)

var goodTraces = []struct{ name, text, want string }{
	{"csv", rows, wantRows},
	{"header", header + rows, wantRows},
	{"header in other words", "t,k,ksz,vsz,who,verb,life\n" + rows, wantRows},
	{"columns moved and added", ",ttl,op,value_size,key,key_size,note 1,time\n0,60,set,10,a,b,3,x,0\n", "set a,b 10 60;"},
	{"joined files", "\ufeff" + header + rows + "\ufeff" + header + rows, wantRows + wantRows},
	{"CRLF and blanks", strings.ReplaceAll("\n"+header+" \n,,,,,,\n"+rows, "\n", "\r\n"), wantRows},
	{"lone CR", strings.ReplaceAll(rows, "\n", "\r"), wantRows},
	{"semicolons", strings.ReplaceAll(header+rows, ",", ";"), wantRows},
	{"tabs", strings.ReplaceAll(rows, ",", "\t"), wantRows},
	{"UTF-16", utf16(header + rows), wantRows},
	{"gzip", gzipped("\ufeff" + rows), wantRows},
	{"zstd", zstded(rows), wantRows},
	{"quotes and spaces", `"0", "a,""b" ,"3",32.0,7, GETS ,0,,`, `get a,"b 32 0;`},
	{"commas in a key", "0,a,,b,4,8,7,incr,0", "replace a,,b 8 0;"},
	{"keys", "a\nb", wantKeys},
	{"keys with a heading", "\ufeffKey\r\n\r\n\"a\"\r\n b \r\n", wantKeys},
	{"a key called key", "a\nkey\n", "get a 0 0;get key 0 0;"},
	{"keys that are not UTF-8", "\xe9\n", "get \xe9 0 0;"},
	{"bzip2", "\x42\x5a\x68\x39\x31\x41\x59\x26\x53\x59\x3c\x85\x41\x12\x00\x00\x01\x41\x00\x00\x10\x30\x00\x20\x00\x30\xcc\x0c\x7a\x82\x71\x77\x24\x53\x85\x09\x03\xc8\x54\x11\x20", wantKeys},
}

func TestEquivalentForms(t *testing.T) {
	for _, c := range goodTraces {
		if got, err := readAll(iotest.OneByteReader(strings.NewReader(c.text)), Auto); err != nil || got != c.want {
			t.Errorf("%s: got %q, %v; want %q", c.name, got, err, c.want)
		}
	}
}

func TestForcedFormat(t *testing.T) {
	if got, err := readAll(strings.NewReader("a,b\n"), Keys); err != nil || got != "get a,b 0 0;" {
		t.Errorf("got %q, %v", got, err)
	}
}

var badTraces = []struct{ text, want string }{
	{header + "\r\n" + rows + "0,a,1\n", "line 5: 3 fields"},
	{rows + "0,a,1,big,7,get,0\n", `line 3: value size "big"`},
	{"0,a,1,1,7,set,-5\n", `line 1: TTL "-5"`},
	{"0,a,251,1,7,get,0\n", `line 1: key size "251"`},
	{"0,a,1,1,7,fetch,0\n", `line 1: operation "fetch"`},
	{"0,,1,1,7,get,0\n", `line 1: key "" has 0 bytes`},
	{"timestamp,key,value size,length,client id,operation,TTL\n", `line 1: the header names no "key size"`},
	{"cluster52\n" + rows, "line 2: \"0,a:1,3,32,7,get,0\" looks like CSV"},
	{"a,b\n", "--format keys"},
	{"a\nb c\n", `line 2: key "b c"`},
	{"a\n" + strings.Repeat("k", 251), "has 251 bytes"},
	{"a\n" + strings.Repeat("k", maxLine+1), "line 2: longer than"},
	{"a\x00\n", "line 1: holds a NUL"},
	{gzipped(rows)[:len(gzipped(rows))-4], "unexpected EOF"},
	{"\xfd7zXZ\x00", "xz"},
}

func TestBadRowsNameTheirLine(t *testing.T) {
	for _, c := range badTraces {
		if _, err := readAll(strings.NewReader(c.text), Auto); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%.60q: got %v, want %q", c.text, err, c.want)
		}
	}
}

// FuzzReader relies on readAll to panic on a key that would corrupt a request.
func FuzzReader(f *testing.F) {
	for _, c := range goodTraces {
		f.Add(c.text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		plain, err := readAll(strings.NewReader(text), Auto)
		if err != nil || strings.ContainsFunc(text, func(c rune) bool { return c > '~' || c < '\t' }) {
			return
		}
		if windows, err := readAll(strings.NewReader("\ufeff\r\n"+strings.ReplaceAll(text, "\n", "\r\n")), Auto); err != nil || windows != plain {
			t.Fatalf("a BOM and CRLF turned %q into %q, %v", plain, windows, err)
		}
	})
}
