package null

import (
	"io"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/hetmcached/hetmcached/loadgen/internal/workload"
)

func transcript(in io.Reader) string {
	var out strings.Builder
	respond(struct {
		io.Reader
		io.Writer
	}{in, &out}, 10)
	return out.String()
}

const requests = "set a 0 0 5\r\nget b\r\nget a\r\nversion\r\nnonsense\r\n"

func TestAnswers(t *testing.T) {
	want := "STORED\r\nVALUE a 0 10\r\n" + string(workload.AppendValue(nil, []byte("a"), 10)) + "\r\nEND\r\nVERSION null\r\nERROR\r\n"
	if got := transcript(strings.NewReader(requests)); got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func FuzzRequests(f *testing.F) {
	f.Add(requests)
	f.Add("set\nget  \n")
	f.Fuzz(func(t *testing.T, in string) {
		// A bad request drops the replies not yet written, hence the prefix.
		whole, split := transcript(strings.NewReader(in)), transcript(iotest.OneByteReader(strings.NewReader(in)))
		if !strings.Contains(in, "stats") && !strings.HasPrefix(split, whole) {
			t.Fatalf("replies depend on packet boundaries: %q, %q", whole, split)
		}
	})
}
