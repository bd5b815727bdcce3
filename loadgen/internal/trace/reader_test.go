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
	"github.com/ulikunitz/xz"
	"golang.org/x/text/encoding/unicode"
)

func readAll(source io.Reader, o Options) (string, error) {
	r, err := NewReader(source, o)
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
		if row.Change != 0 {
			rows.WriteString([]string{Extend: "extend;", Count: "count;"}[row.Change])
		}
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

func xzed(text string) string {
	var out bytes.Buffer
	w, _ := xz.NewWriter(&out)
	_, _ = io.WriteString(w, text)
	w.Close()
	return out.String()
}

// The first record's time starts like UTF-16.
const records = "\xff\xfe\x00\x00" + "\x0b\x00\x00\x00\x00\x00\x00\x00" + "\xe1\x02\x00\x00" + "\x02\x00\x00\x00\x00\x00\x00\x00" +
	"\x00\xff\x00\x00" + "\xff\xff\xff\xff\xff\xff\xff\xff" + "\x05\x00\x00\x00" + "\xff\xff\xff\xff\xff\xff\xff\xff"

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
	{"commas in a key", "0,a,,b,4,8,7,incr,0", "replace a,,b 8 0;count;"},
	{"a title", "cluster52\n" + rows, wantRows},
	{"a title as a spreadsheet saves it", "Trace of March 2020,,\n,,\nkey,size,note\na,5,x\nb,6,\n", "get a 5 0;get b 6 0;"},
	{"key and size", "key,size\na,10\nb,\nkey,size\n#c,3\n", "get a 10 0;get b 0 0;get #c 3 0;"},
	{"time, key and operation", "timestamp,key,operation\n1,a,GET\n2,b,append\n", "get a 0 0;replace b 0 0;extend;"},
	{"no number at all", "key,op\na,get\nb,get\n", wantKeys},
	{"a header in a comment", "# from a CDN, 2019\n# time, object, size, next_access_vtime\n0, 11, 737, 2\n# later\n0, 12, 5, -1\n", "get 11 737 0;get 12 5 0;"},
	{"that with empty columns", "# time, object, note,\n#N/A, 11,,\n0, 12,,\n", "get 11 0 0;get 12 0 0;"},
	{"Excel's hint", "sep=;\nkey;size\na,b,c;1\n", "get a,b,c 1 0;"},
	{"bars", "time|Key|Size (bytes)\n1|a|10\n", "get a 10 0;"},
	{"seconds", "key,ttl (s)\na,10\n", "get a 0 10;"},
	{"spaces", "time  key  size\n1     a    10\n", "get a 10 0;"},
	{"an unnamed first column", "\tkey\tsize\n0\ta\t10\n", "get a 10 0;"},
	{"id beside key", "id,key\n1,a\n2,b\n", wantKeys},
	{"repeats", "key,op,size,op_count,key_size\na,GET,5,2,1\n", "get a 5 0;get a 5 0;"},
	{"ARC", "9 2 0 0\n40 1 0 1\n", "get 9 0 0;get 10 0 0;get 40 0 0;"},
	{"oracleGeneral", records, "get 11 737 0;get 18446744073709551615 5 0;"},
	{"xz", xzed(records), "get 11 737 0;get 18446744073709551615 5 0;"},
	{"keys with comments", "My trace\n# of March\na\n#\n#tag\nb,,\n", "get a 0 0;get #tag 0 0;get b 0 0;"},
	{"keys", "a\nb", wantKeys},
	{"keys with a heading", "\ufeffKey\r\n\r\n\"a\"\r\n b \r\n", wantKeys},
	{"a key called key", "a\nkey\n", "get a 0 0;get key 0 0;"},
	{"keys that are not UTF-8", "\xe9\n", "get \xe9 0 0;"},
	{"bzip2", "\x42\x5a\x68\x39\x31\x41\x59\x26\x53\x59\x3c\x85\x41\x12\x00\x00\x01\x41\x00\x00\x10\x30\x00\x20\x00\x30\xcc\x0c\x7a\x82\x71\x77\x24\x53\x85\x09\x03\xc8\x54\x11\x20", wantKeys},
}

func TestEquivalentForms(t *testing.T) {
	for _, c := range goodTraces {
		if got, err := readAll(iotest.OneByteReader(strings.NewReader(c.text)), Options{}); err != nil || got != c.want {
			t.Errorf("%s: got %q, %v; want %q", c.name, got, err, c.want)
		}
	}
}

func TestOptions(t *testing.T) {
	for _, c := range []struct {
		text    string
		options Options
		want    string
	}{
		{"a,b\n", Options{Format: Keys}, "get a,b 0 0;"},
		{"1|a|10\n", Options{KeyColumn: "2", SizeColumn: "3"}, "get a 10 0;"},
		{"when,What,verb,life\n1,a,set,9\n", Options{KeyColumn: "what", OperationColumn: "verb", TTLColumn: "4"}, "set a 0 9;"},
		{"when,what\n1,a\n", Options{KeyColumn: "2"}, "get a 0 0;"},
		{"7 1 5 0\n", Options{Format: ARC}, "get 7 0 0;"},
		{"key,size\na,1\n", Options{SizeColumn: "weight"}, `--size-column "weight"`},
		{"1,a\n", Options{KeyColumn: "3"}, "from 1 to 2"},
		{rows, Options{Format: Oracle}, "record 1 is not"},
	} {
		if got, err := readAll(strings.NewReader(c.text), c.options); got != c.want && (err == nil || !strings.Contains(err.Error(), c.want)) {
			t.Errorf("%q with %+v: got %q, %v; want %s", c.text, c.options, got, err, c.want)
		}
	}
}

func TestTheLayoutSaysWhatIsLeftOut(t *testing.T) {
	for want, options := range map[string]Options{`key in "key"; ignoring "weight"; line 1 is taken for a title`: {}, "WARNING": {Format: Keys}} {
		r, err := NewReader(strings.NewReader("March\nkey,weight\na,1\n"), options)
		if err != nil || !strings.Contains(r.Layout, want) {
			t.Errorf("%+v, %v; want %s", r, err, want)
		}
	}
}

var badTraces = []struct{ text, want string }{
	{header + "\r\n" + rows + "0,a,1\n", "line 5: 3 fields"},
	{rows + "0,a,1,big,7,get,0\n", `line 3: value size "big"`},
	{"0,a,1,1,7,set,-5\n", `line 1: TTL "-5"`},
	{"0,a,251,1,7,get,0\n", `line 1: key size "251"`},
	{"0,a,1,1,7,fetch,0\n", `line 1: operation "fetch"`},
	{"0,,1,1,7,get,0\n", `line 1: key "" has 0 bytes`},
	{"when,what,size\n1,a,2\n", "names no key: give --key-column"},
	{"key,object\na,b\n", "could both be the key"},
	{"1|a|10\n2|b|10\n", "3 fields between bars"},
	{"128166372003061629,hm,1,Read,383496192,32768,1331\n", "give --key-column"},
	{"key,size (KB)\na,1\n", "not in bytes"},
	{"key,TTL [ms]\na,1000\n", "not in seconds"},
	{"1 7 512 3\n", "4 fields between spaces"},
	{"key,size\na,1\nb,1\nc,1,000\n", "line 4: 3 fields"},
	{"key,size\n1.23457E+18,1\n", "rounded"},
	{records + "\x01", "record 3: unexpected EOF"},
	{"a\nb\nc\n" + rows, "line 4: \"0,a:1,3,32,7,get,0\" looks like CSV"},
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
		if _, err := readAll(strings.NewReader(c.text), Options{}); err == nil || !strings.Contains(err.Error(), c.want) {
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
		plain, err := readAll(strings.NewReader(text), Options{})
		if err != nil || strings.ContainsFunc(text, func(c rune) bool { return c > '~' || c < '\t' }) {
			return
		}
		if windows, err := readAll(strings.NewReader("\ufeff\r\n"+strings.ReplaceAll(text, "\n", "\r\n")), Options{}); err != nil || windows != plain {
			t.Fatalf("a BOM and CRLF turned %q into %q, %v", plain, windows, err)
		}
	})
}
