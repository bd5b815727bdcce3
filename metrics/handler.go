package metrics

import (
	"fmt"
	"net/http"
	"sync"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	dto "github.com/prometheus/client_model/go"
)

// Handler serves a status page at /, and three paths more. /metrics has the source's metrics, the Go
// runtime's and the process's. /healthz answers 200. /readyz answers 200, or
// 503 with the reason while ready returns one; a nil ready is always ready.
func Handler(s Source, ready func() error) http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(NewCollector(s), collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))

	mux := http.NewServeMux()
	// A compressor would take more memory than many scrapes' worth of text.
	mux.Handle("GET /metrics", promhttp.HandlerFor(&oneAtATime{Gatherer: registry}, promhttp.HandlerOpts{DisableCompression: true}))
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) {
		if ready != nil {
			if err := ready(); err != nil {
				http.Error(w, err.Error(), http.StatusServiceUnavailable)
				return
			}
		}
		fmt.Fprintln(w, "ok")
	})
	serveStatusPage(mux)
	return mux
}

// oneAtATime queues scrapes, so that a crowd of them takes at most one core
// from the cache and none is refused.
type oneAtATime struct {
	mu sync.Mutex
	prometheus.Gatherer
}

func (g *oneAtATime) Gather() ([]*dto.MetricFamily, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.Gatherer.Gather()
}
