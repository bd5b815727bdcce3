package wire

import (
	"io"
	"strings"
	"testing"

	"github.com/hetmcached/hetmcached/loadgen/internal/workload"
)

// BenchmarkMultiget is the client's cost of a 100-key get without the kernel's.
func BenchmarkMultiget(b *testing.B) {
	const keys = 100
	source, err := workload.NewSource(workload.Default())
	if err != nil {
		b.Fatal(err)
	}
	var replies string
	for id := range uint32(keys) {
		replies += item(string(source.AppendKey(nil, id)), 32)
	}
	replies += "END\r\n"

	var stream strings.Reader
	var key, out []byte
	reader, p := readerOf(&stream), Pipeline{links: []*link{{}}}
	batch := &p.links[0].batch
	for b.Loop() {
		p.Get(source.AppendKey(key[:0], 0))
		for id := uint32(1); id < keys; id++ {
			key = source.AppendKey(key[:0], id)
			p.AlsoGet(key)
		}
		out, _ = batch.writeTo(io.Discard, out)
		stream.Reset(replies)
		if err := reader.readBatch(batch, p.results); err != nil || p.results[0].Hits != keys {
			b.Fatal(err, p.results)
		}
		batch.reset()
		p.results = p.results[:0]
	}
	b.ReportMetric(float64(b.Elapsed())/float64(b.N*keys), "ns/key")
}
