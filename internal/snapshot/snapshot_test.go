package snapshot

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"time"
)

// What testdata/v1.snapshot holds. That file never changes.
var (
	v1Header = Header{SavedAt: time.UnixMilli(1_790_000_000_123), FlushAt: time.Unix(4_000_000_000, 0), LastCAS: 1 << 40}
	v1Items  = []Item{
		{Key: []byte("greeting"), Value: []byte("hello"), CAS: 7, Flags: 0xdeadbeef, Idle: time.Minute, Fetched: true},
		{Key: []byte("empty"), Value: []byte{}, CAS: 8, Expires: time.Unix(3_900_000_000, 0)},
		{Key: []byte("expired"), Value: []byte("old"), CAS: 9, Expires: time.Unix(1_790_000_060, 0)},
		{Key: bytes.Repeat([]byte{0xff, 0}, 125), Value: []byte("\r\n\x00"), CAS: 1 << 40, Stale: true, Won: true},
	}
)

func fixture(t testing.TB) []byte {
	t.Helper()
	b, err := os.ReadFile("testdata/v1.snapshot")
	must(t, err)
	return b
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func fileWith(t *testing.T, content []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "cache")
	must(t, os.WriteFile(path, content, 0o644))
	return path
}

func open(t *testing.T, path string) *File {
	t.Helper()
	f, err := Open(path)
	must(t, err)
	t.Cleanup(func() { f.Close() })
	return f
}

func collect(items *[]Item) func(*Item) {
	return func(read *Item) {
		it := *read
		it.Key, it.Value = bytes.Clone(it.Key), append([]byte{}, it.Value...)
		*items = append(*items, it)
	}
}

func TestVersion1Fixture(t *testing.T) {
	f := open(t, fileWith(t, fixture(t)))
	must(t, f.Cold)
	var got []Item
	_, err := f.Load(1<<20, collect(&got))
	must(t, err)
	if f.Header != v1Header || !reflect.DeepEqual(got, v1Items) {
		t.Errorf("read %+v and %+v", f.Header, got)
	}
}

func TestSaveThenLoad(t *testing.T) {
	path := filepath.Join(t.TempDir(), "cache")
	f := open(t, path)
	if !errors.Is(f.Cold, ErrEmpty) {
		t.Fatalf("a new file is cold because: %v", f.Cold)
	}
	must(t, f.Claim())
	large := Item{Key: []byte("large"), Value: bytes.Repeat([]byte("0123456"), 50_000)}
	items := append([]Item{large}, v1Items...)
	_, err := f.Save(v1Header, slices.Values(items))
	must(t, err)
	must(t, f.Close())
	if info, err := os.Stat(path); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("saved file: %v, %v", info, err)
	}

	f = open(t, path)
	must(t, f.Cold)
	for maxValue, want := range map[int][]Item{len(large.Value): items, len(large.Value) - 1: v1Items} {
		var got []Item
		total, err := f.Load(maxValue, collect(&got))
		if err != nil || total != 5 || !reflect.DeepEqual(got, want) {
			t.Errorf("up to %d bytes: %d of %d items, %v", maxValue, len(got), total, err)
		}
	}
}

func TestItemsAcrossTheEdgesOfTheBuffer(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	var items []Item
	for i := range 3000 {
		size := random.IntN(300)
		if i%50 == 0 {
			size = bufferSize - recordSize - 30 + i/50
		}
		items = append(items, Item{Key: []byte{1, byte(i), byte(i >> 8)}, Value: bytes.Repeat([]byte{byte(i)}, size), CAS: uint64(i)})
	}
	var file bytes.Buffer
	_, err := encode(&file, Header{}, slices.Values(items))
	must(t, err)
	var got []Item
	_, err = decode(iotest.HalfReader(bytes.NewReader(file.Bytes()[headerSize:])), 1<<20, collect(&got))
	if err != nil || !reflect.DeepEqual(got, items) {
		t.Errorf("read %d of %d items, or wrong ones: %v", len(got), len(items), err)
	}
}

func TestOnlyClaimSpendsTheSnapshot(t *testing.T) {
	path := fileWith(t, fixture(t))
	must(t, open(t, path).Close())
	f := open(t, path)
	must(t, f.Cold)
	must(t, f.Claim())
	must(t, f.Close())
	f = open(t, path)
	if !errors.Is(f.Cold, ErrUnclean) || f.Header.LastCAS != v1Header.LastCAS {
		t.Errorf("after a claim: %v, %+v", f.Cold, f.Header)
	}
	if info, _ := os.Stat(path); info.Size() != headerSize || info.Mode().Perm() != 0o600 {
		t.Errorf("claimed file has %d bytes and mode %v", info.Size(), info.Mode())
	}
}

func check(b []byte) error {
	r := bytes.NewReader(b)
	_, err := readHeader(r)
	if err == nil {
		_, err = decode(r, -1, nil)
	}
	return err
}

func TestEveryTruncationAndBitFlipIsNoticed(t *testing.T) {
	good := fixture(t)
	must(t, check(good))
	for n := 1; n < len(good); n++ {
		if err := check(good[:n]); !errors.Is(err, ErrDamaged) || !strings.Contains(err.Error(), "truncated") {
			t.Errorf("cut at %d: %v", n, err)
		}
	}
	for bit := range 8 * len(good) {
		b := bytes.Clone(good)
		b[bit/8] ^= 1 << (bit % 8)
		if check(b) == nil {
			t.Errorf("flipping bit %d went unnoticed", bit)
		}
	}
	if err := check(append(good, 0)); !errors.Is(err, ErrDamaged) {
		t.Errorf("a trailing byte: %v", err)
	}
}

func TestOthersFilesAreLeftAlone(t *testing.T) {
	newer := fixture(t)
	newer[8] = 2
	for content, want := range map[string]error{"x": ErrForeign, "a letter to keep\n": ErrForeign, string(newer): ErrNewer} {
		path := fileWith(t, []byte(content))
		if _, err := Open(path); !errors.Is(err, want) {
			t.Errorf("got %v, want %v", err, want)
		}
		if b, _ := os.ReadFile(path); string(b) != content {
			t.Errorf("the file now holds %q", b)
		}
	}
	if _, err := Open(t.TempDir()); err == nil {
		t.Error("a folder was accepted")
	}
}

func TestFileReplacedWhileRunningIsLeftAlone(t *testing.T) {
	path := fileWith(t, nil)
	f := open(t, path)
	must(t, os.Rename(fileWith(t, []byte("precious")), path))
	if _, err := f.Save(v1Header, slices.Values(v1Items)); err == nil {
		t.Error("Save succeeded")
	}
	entries, _ := os.ReadDir(filepath.Dir(path))
	if b, _ := os.ReadFile(path); string(b) != "precious" || len(entries) != 1 {
		t.Errorf("the file holds %q among %v", b, entries)
	}
}

func TestDraftLeftByACrash(t *testing.T) {
	path := fileWith(t, nil)
	must(t, os.WriteFile(path+".partial", []byte("someone else's"), 0o600))
	if _, err := Open(path); !errors.Is(err, ErrForeign) {
		t.Errorf("a foreign draft: %v", err)
	}
	must(t, os.WriteFile(path+".partial", fixture(t)[:100], 0o600))
	open(t, path)
	if _, err := os.Stat(path + ".partial"); err == nil {
		t.Error("the old draft is still there")
	}
}

func TestLockAndSaveFollowLinks(t *testing.T) {
	path := fileWith(t, nil)
	link := filepath.Join(t.TempDir(), "link")
	must(t, os.Symlink(path, link))
	f := open(t, link)
	if _, err := Open(path); err == nil || !strings.Contains(err.Error(), "in use") {
		t.Errorf("second Open: %v", err)
	}
	_, err := f.Save(v1Header, slices.Values(v1Items))
	must(t, err)
	if b, _ := os.ReadFile(path); !bytes.Equal(b, fixture(t)) {
		t.Error("the link's target differs from the version 1 fixture")
	}
}

func TestMemoryDoesNotGrowWithTheFile(t *testing.T) {
	path := fileWith(t, nil)
	it := Item{Key: []byte("key"), Value: make([]byte, 200)}
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	_, err := open(t, path).Save(Header{}, func(yield func(Item) bool) {
		for n := 0; n < 50_000 && yield(it); n++ {
		}
	})
	must(t, err)
	total, err := open(t, path).Load(1<<20, func(*Item) {})
	must(t, err)
	runtime.ReadMemStats(&after)
	if used := after.TotalAlloc - before.TotalAlloc; total != 50_000 || used > 1<<20 {
		t.Errorf("%d items took %d bytes of allocation", total, used)
	}
}

func FuzzRead(f *testing.F) {
	f.Add(fixture(f))
	f.Add(encodeHeader(v1Header, stateInUse))
	f.Fuzz(func(t *testing.T, b []byte) {
		r := bytes.NewReader(b)
		h, err := readHeader(r)
		if err != nil {
			return
		}
		var items []Item
		total, err := decode(r, len(b), collect(&items))
		if (err == nil) != (check(b) == nil) {
			t.Fatalf("the checking pass and the loading pass disagree: %v", err)
		}
		if err != nil {
			return
		}
		var again bytes.Buffer
		if n, err := encode(&again, h, slices.Values(items)); err != nil || n != total || again.Len() != len(b) {
			t.Fatalf("%d items in %d bytes were written back as %d in %d: %v", total, len(b), n, again.Len(), err)
		}
	})
}
