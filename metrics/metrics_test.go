package metrics

import (
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/testutil/promlint"
	dto "github.com/prometheus/client_model/go"

	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/server"
)

// snapshots is a source whose every number a test can set.
type snapshots struct {
	Cache  cache.Stats
	Server server.Stats
}

func (s *snapshots) source() Source {
	return Source{
		Version: "1.2.3", DeviceName: "a card", DeviceKind: "gpu", DeviceMemory: 1 << 30,
		Device: "emulated", Dispatch: "adaptive", MemoryNeeded: 1 << 20, MemoryAllowed: 1 << 30,
		Cache:             func() cache.Stats { return s.Cache },
		Server:            func() server.Stats { return s.Server },
		CertificateExpiry: func() time.Time { return time.Unix(2e9, 0) },
	}
}

func gather(t *testing.T, s Source) []*dto.MetricFamily {
	t.Helper()
	registry := prometheus.NewPedanticRegistry()
	registry.MustRegister(NewCollector(s))
	families, err := registry.Gather()
	if err != nil {
		t.Fatal(err)
	}
	return families
}

func get(h http.Handler, path string) (int, string) {
	w := httptest.NewRecorder()
	h.ServeHTTP(w, httptest.NewRequest(http.MethodGet, path, nil))
	return w.Code, w.Body.String()
}

func TestValues(t *testing.T) {
	var s snapshots
	s.Server.Commands = server.Commands{GetHits: 5, GetMisses: 2, Sets: 10, CASHits: 1, CASBadValue: 2, Auths: 3, AuthErrors: 1}
	latency := &s.Server.Latency[server.ClassStore]
	latency.Counts[0], latency.Counts[2], latency.Counts[server.LatencyBuckets-1], latency.Sum = 1, 2, 4, 30*time.Second
	s.Cache.Limit = 1024
	s.Cache.Dispatch.DeviceCommits, s.Cache.Dispatch.BatchSizes[3], s.Cache.Region.Calls = 9, 2, 100
	s.Cache.Region.MergeTime, s.Cache.Region.DeviceDiscarded = 1500*time.Millisecond, 6
	_, page := get(Handler(s.source(), nil), "/metrics")
	for _, want := range []string{
		`memcached_commands_total{command="get",status="hit"} 5`,
		`memcached_commands_total{command="get",status="miss"} 2`,
		`memcached_commands_total{command="set",status="hit"} 7`,
		`memcached_commands_total{command="cas",status="badval"} 2`,
		`memcached_limit_bytes 1024`,
		`hetm_logins_total{status="accepted"} 2`,
		`hetm_request_duration_seconds_bucket{class="store",le="8e-06"} 1`,
		`hetm_request_duration_seconds_bucket{class="store",le="1.6e-05"} 3`,
		`hetm_request_duration_seconds_bucket{class="store",le="1.048576"} 3`,
		`hetm_request_duration_seconds_bucket{class="store",le="+Inf"} 7`,
		`hetm_request_duration_seconds_sum{class="store"} 30`,
		`hetm_commits_total{side="device"} 9`,
		`hetm_batch_size_bucket{le="16"} 0`,
		`hetm_batch_size_bucket{le="64"} 2`,
		`hetm_batch_size_sum 100`,
		`hetm_phase_seconds_total{phase="merge"} 1.5`,
		`hetm_aborts_total{cause="round",side="device"} 6`,
		`hetm_device_up{device="emulated"} 0`,
		`hetm_build_info{version="1.2.3"} 1`,
	} {
		if !strings.Contains(page, "\n"+want+"\n") {
			t.Errorf("missing %s", want)
		}
	}
	if _, page := get(Handler(Source{Cache: s.source().Cache}, nil), "/metrics"); strings.Contains(page, "hetm_device_up") {
		t.Error("a cache without a device reports one as down")
	}
}

// TestEveryStatisticIsExported notices a counter that is added to a snapshot
// and forgotten here.
func TestEveryStatisticIsExported(t *testing.T) {
	// These are sums of exported ones, or mean nothing over time.
	left := []string{"LastCAS", "IndexBytes", "Batches", "Gets", "Touches", "GetExpired", "Meta"}
	var s snapshots
	render := func() string {
		families := slices.DeleteFunc(gather(t, s.source()), func(f *dto.MetricFamily) bool {
			return f.GetName() == "memcached_time_seconds" || f.GetName() == "memcached_uptime_seconds" || strings.HasPrefix(f.GetName(), "memcached_process")
		})
		return fmt.Sprint(families)
	}
	base := render()
	var visit func(name string, v reflect.Value)
	visit = func(name string, v reflect.Value) {
		switch {
		case slices.Contains(left, name), v.Type() == reflect.TypeFor[time.Time]():
			return
		case v.Kind() == reflect.Struct:
			for field, value := range v.Fields() {
				visit(field.Name, value)
			}
			return
		case v.Kind() == reflect.Array:
			visit(name, v.Index(v.Len()-1))
			return
		case v.CanUint():
			v.SetUint(1)
		case v.CanInt():
			v.SetInt(1)
		case v.Kind() == reflect.Bool:
			v.SetBool(true)
		}
		if render() == base {
			t.Errorf("%s reaches no metric", name)
		}
		v.SetZero()
	}
	visit("", reflect.ValueOf(&s).Elem())
}

func TestNamesFollowPrometheusConventions(t *testing.T) {
	problems, err := promlint.NewWithMetricFamilies(gather(t, new(snapshots).source())).Lint()
	if err != nil {
		t.Fatal(err)
	}
	for _, p := range problems {
		// memcached_exporter chose this name.
		if p.Metric != "memcached_uptime_seconds" {
			t.Errorf("%s: %s", p.Metric, p.Text)
		}
	}
}

// row is how docs/metrics.md lists a family.
func row(f *dto.MetricFamily) string {
	var labels []string
	for i, label := range f.GetMetric()[0].GetLabel() {
		var values []string
		for _, m := range f.GetMetric() {
			values = append(values, m.GetLabel()[i].GetValue())
		}
		slices.Sort(values)
		text := "`" + label.GetName() + "`"
		if values = slices.Compact(values); len(values) > 1 {
			text += ": " + strings.Join(values, ", ")
		}
		labels = append(labels, text)
	}
	return fmt.Sprintf("| `%s` | %s | %s | %s |", f.GetName(), strings.ToLower(f.GetType().String()), strings.Join(labels, "; "), f.GetHelp())
}

func TestReferenceMatchesTheCode(t *testing.T) {
	page, err := os.ReadFile("../docs/metrics.md")
	if err != nil {
		t.Fatal(err)
	}
	documented := regexp.MustCompile("(?m)^\\| `(memcached|hetm)_.*").FindAllString(string(page), -1)
	for _, f := range gather(t, new(snapshots).source()) {
		if i := slices.Index(documented, row(f)); i >= 0 {
			documented = slices.Delete(documented, i, i+1)
		} else {
			t.Errorf("docs/metrics.md lacks:\n%s", row(f))
		}
	}
	for _, extra := range documented {
		t.Errorf("the code has nothing for:\n%s", extra)
	}
}

func TestProbes(t *testing.T) {
	reason := errors.New("loading")
	h := Handler(Source{}, func() error { return reason })
	if code, body := get(h, "/readyz"); code != http.StatusServiceUnavailable || body != "loading\n" {
		t.Errorf("/readyz while loading: %d %q", code, body)
	}
	if code, _ := get(h, "/healthz"); code != http.StatusOK {
		t.Errorf("/healthz while loading: %d", code)
	}
	reason = nil
	for path, want := range map[string]int{"/readyz": http.StatusOK, "/": http.StatusOK, "/debug/pprof/": http.StatusNotFound} {
		if code, _ := get(h, path); code != want {
			t.Errorf("%s: %d, want %d", path, code, want)
		}
	}
}

// BenchmarkScrape is the whole cost of the endpoint, paid once per scrape.
func BenchmarkScrape(b *testing.B) {
	h := Handler(new(snapshots).source(), nil)
	b.ReportAllocs()
	for b.Loop() {
		get(h, "/metrics")
	}
}
