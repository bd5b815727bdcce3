package e2e

import (
	"context"
	"flag"
	"fmt"
	"regexp"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"time"
)

var picture = flag.String("picture", "", "a PNG file in which TestStatusPage saves the page, after half a minute of load")

// shows waits until an element's text matches a pattern.
func (b *browser) shows(selector, pattern string) {
	b.t.Helper()
	want := regexp.MustCompile(pattern)
	for deadline := time.Now().Add(Patience); !want.MatchString(b.text(selector)); time.Sleep(100 * time.Millisecond) {
		if time.Now().After(deadline) {
			b.t.Fatalf("%s shows %q, want %s; complaints: %v", selector, b.text(selector), pattern, b.complaints)
		}
	}
}

func TestStatusPage(t *testing.T) {
	b := openBrowser(t)
	b.resize(1200, 772)
	t.Run("stealing", func(t *testing.T) { b.t = t; pageWhileStealing(t, b) })
	t.Run("one queue", func(t *testing.T) { b.t = t; pageWithOneQueue(t, b) })
	t.Run("under load", func(t *testing.T) { b.t = t; pageUnderLoad(t, b) })
	t.Run("with no device", func(t *testing.T) { b.t = t; pageWithNoDevice(t, b) })
	t.Run("arithmetic and verdicts", func(t *testing.T) { b.t = t; pageJudges(t, b) })
	if len(b.complaints) > 0 {
		t.Errorf("the browser complained: %v", b.complaints)
	}
}

const positive = `^(0\.\d*)?[1-9]`

func load(t *testing.T, s *Server) (stop func()) {
	ctx, cancel := context.WithTimeout(t.Context(), 4*Patience)
	loaded := make(chan error, 1)
	go func() {
		_, err := Traffic{Addr: s.Addr, Clients: 4, Keys: 30_000, MaxValue: 8000}.Run(ctx)
		loaded <- err
	}()
	return func() {
		if cancel(); <-loaded != nil {
			t.Error("the load failed")
		}
	}
}

func pageWhileStealing(t *testing.T, b *browser) {
	if runtime.GOMAXPROCS(0) == 1 {
		t.Skip("on one core the device is offered nothing")
	}
	s := Start(t, "-m", "24")
	defer load(t, s)()
	b.visit("http://" + s.Metrics)
	b.shows("#cpu-steals text", positive+".* stolen")
	if *picture != "" {
		time.Sleep(28 * time.Second)
		b.screenshot(*picture)
	}
}

func pageWithOneQueue(t *testing.T, b *browser) {
	s := Start(t, "--dispatch", "shared")
	defer load(t, s)()
	b.visit("http://" + s.Metrics)
	b.shows("#shared-device text", positive)
	b.shows("#gpuq-device text", "^$")
}

func pageUnderLoad(t *testing.T, b *browser) {
	s := Start(t, "-m", "16", "--dispatch", "affinity", "--metrics-addr", FreeAddr(t))
	Dial(t, s.Addr).Expect("set private-key 0 0 13\r\nprivate-value", "STORED")
	origin := "http://" + s.Metrics + "/"
	b.visit("about:blank")
	b.shows("h1", "^$")
	b.requests = nil
	b.visit(origin)
	b.shows("#health", "^serving$")
	b.shows("#version", `^\d`)
	b.shows("#about", "emulat.* affinity dispatch")
	b.shows("#answer", "Nothing to help with")

	stop := load(t, s)
	for _, selector := range []string{
		"#requests b", "#hits b", "#latency b", "#evictions b", "#cache-bytes", "#needed", "#items",
		"#cpuq-cpu text", "#gpuq-device text", "#rounds", "#device-commits",
	} {
		b.shows(selector, positive)
	}
	b.shows("#device-share", `^[2-6]\d%$`)
	b.shows("#cache-bytes", " of 16 MiB$")
	// A second in which no request was answered leaves a gap, which may follow the first point.
	Eventually(t, "a line in every plot", func() bool {
		return b.evaluate(`[...document.querySelectorAll('.plot')].filter(p => /^M[\d. hM]+L[\d. hLM]+$/.test(p.querySelector('path.cpu').getAttribute('d'))).length`) == "4"
	})
	if page := b.evaluate("document.documentElement.outerHTML"); regexp.MustCompile(`private-|NaN|undefined|Infinity|<form|<button`).MatchString(page) {
		t.Errorf("the page shows what it should not:\n%s", page)
	}
	b.resize(380, 800)
	Eventually(t, "the page to fit a phone", func() bool { return b.evaluate("document.documentElement.scrollWidth") == "380" })
	stop()
	s.Stop(syscall.SIGTERM)
	b.shows("#health", "not answering")
	for _, request := range b.requests {
		if !strings.HasPrefix(request, "GET "+origin) && request != "GET data:," {
			t.Errorf("the page asked for %s", request)
		}
	}

	Start(t, "--metrics-addr", s.Metrics, "-m", "32")
	b.shows("#health", "^serving$")
	b.shows("#cache-bytes", "^0 B of 32 MiB$")
}

func pageWithNoDevice(t *testing.T, b *browser) {
	b.visit("http://" + Start(t, "--device", "none").Metrics)
	b.shows("#answer", "There is no device")
	b.shows("#device-commits", "none")
}

// pageJudges gives the page's own modules the states that no machine without a GPU can reach.
func pageJudges(t *testing.T, b *browser) {
	b.visit("http://" + Start(t).Metrics)
	b.shows("#health", "serving")
	over := func(metrics, expression string) string {
		return b.evaluate(fmt.Sprintf(`Promise.all([import('./status/scrape.js'), import('./status/verdict.js')]).then(([s, v]) => {
			const interval = new s.Interval(new s.Scrape(''), new s.Scrape(%q));
			return %s;
		})`, "memcached_uptime_seconds 2\n"+strings.ReplaceAll(metrics, ";", "\n"), expression))
	}
	const (
		gpu  = `hetm_device_up{device="opencl"} 1;hetm_device_info{kind="gpu",name="a \"card\""} 1;`
		busy = `hetm_commits_total{side="cpu"} 600;hetm_commits_total{side="device"} 400;hetm_phase_seconds_total{phase="execute"} 1;`
	)
	for metrics, want := range map[string]string{
		gpu + busy: "good,Yes: it takes 40% of the work",
		gpu + busy + "hetm_device_wasted_seconds_total 0.7":                                    "thrown away,70% of its time",
		gpu + busy + "hetm_cpu_blocked_seconds_total 1":                                        "pause the CPU for 50% of the time. Raise",
		gpu + `hetm_commits_total{side="cpu"} 600`:                                             "Not at this load",
		strings.Replace(gpu, "gpu", "cpu", 1) + busy:                                           "adds no hardware",
		`hetm_device_up{device="emulated"} 1;` + busy:                                          "adds no hardware",
		`hetm_device_up{device="opencl"} 0;` + busy:                                            "bad,No: it is down",
		"memcached_limit_bytes 100;hetm_memory_needed_bytes 115;hetm_memory_allowed_bytes 120": "would not fit in the 120 B",
	} {
		if got := over(metrics, "v.judge(v.measure(interval))"); !strings.Contains(got, want) {
			t.Errorf("%s: judged %q, want %q", metrics, got, want)
		}
	}
	const buckets = `h_bucket{c="a",le="1"} 10;h_bucket{c="a",le="2"} 50;h_bucket{c="a",le="+Inf"} 50;h_bucket{c="b",le="1"} 0;h_bucket{c="b",le="2"} 40;h_bucket{c="b",le="+Inf"} 50`
	if got := over(buckets, "[interval.quantile('h', 0.5), interval.quantile('h', 0.99), interval.rate('h_bucket', {le: '2'})]"); got != "1.5,2,45" {
		t.Errorf("the median, p99 and rate are %s", got)
	}
}
