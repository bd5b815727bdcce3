package deploy

import (
	"context"
	"encoding/json"
	"fmt"
	"net/url"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/hetmcached/hetmcached/internal/testrig/e2e"
	"github.com/hetmcached/hetmcached/internal/testrig/testcert"
	"github.com/hetmcached/hetmcached/internal/testrig/testenv"
)

func TestAlertRules(t *testing.T) {
	run(t, "promtool", "check", "config", "prometheus/prometheus.yml")
	run(t, "promtool", "test", "rules", "prometheus/alerts_test.yml")

	rules, tests := e2e.Read(t, "prometheus/alerts.yml"), e2e.Read(t, "prometheus/alerts_test.yml")
	for _, alert := range regexp.MustCompile(`alert: (\w+)`).FindAllStringSubmatch(rules, -1) {
		if !strings.Contains(tests, "alertname: "+alert[1]+"\n") {
			t.Errorf("%s has no test", alert[1])
		}
	}
	// promtool makes up its own series, so it cannot tell that the server has them.
	id := testcert.New(t, "server", nil)
	s := e2e.Start(t, "-Z", "-o", "ssl_chain_cert="+e2e.File(t, "pem", id.CertPEM+id.KeyPEM))
	_, page := e2e.Get(t, "http://"+s.Metrics+"/metrics")
	for _, name := range regexp.MustCompile(`\b(hetm|memcached)_\w+`).FindAllString(rules, -1) {
		if !strings.Contains(page, "\n"+name+" ") && !strings.Contains(page, "\n"+name+"{") {
			t.Errorf("an alert uses %s, which the server does not export", name)
		}
	}
}

// startPrometheus runs the shipped configuration against one target, scraping fast.
func startPrometheus(t *testing.T, target string) (addr string) {
	t.Helper()
	program, dir := testenv.Program(t, "prometheus"), t.TempDir()
	e2e.Write(t, filepath.Join(dir, "prometheus.yml"), replace(t, e2e.Read(t, "prometheus/prometheus.yml"), "15s", "250ms"))
	e2e.Write(t, filepath.Join(dir, "targets.yml"), replace(t, e2e.Read(t, "prometheus/targets.yml"), "127.0.0.1:9150", target))
	e2e.Write(t, filepath.Join(dir, "alerts.yml"), e2e.Read(t, "prometheus/alerts.yml"))
	p := e2e.Launch(t, exec.Command(program, "--config.file", filepath.Join(dir, "prometheus.yml"),
		"--storage.tsdb.path", filepath.Join(dir, "data"), "--web.listen-address", "127.0.0.1:0"))
	p.Await("Server is ready to receive web requests")
	return capture(t, p.Await("Listening on"), `address=(\S+)`)
}

// hasData reports whether a query gives a number, which NaN is not.
func hasData(t *testing.T, prometheus, query string) bool {
	t.Helper()
	_, body := e2e.Get(t, "http://"+prometheus+"/api/v1/query?query="+url.QueryEscape(query))
	var reply struct {
		Status string
		Data   struct {
			Result []struct{ Value [2]json.RawMessage }
		}
	}
	if err := json.Unmarshal([]byte(body), &reply); err != nil || reply.Status != "success" {
		t.Fatalf("%s: %s", query, body)
	}
	for _, sample := range reply.Data.Result {
		if string(sample.Value[1]) != `"NaN"` {
			return true
		}
	}
	return false
}

func TestEveryPanelHasData(t *testing.T) {
	t.Parallel()
	var dashboard struct {
		Panels []struct {
			Title, Type string
			Targets     []struct{ Expr string }
		}
	}
	text := e2e.Read(t, "grafana/dashboard.json")
	if err := json.Unmarshal([]byte(text), &dashboard); err != nil || len(dashboard.Panels) == 0 {
		t.Fatalf("%d panels, %v", len(dashboard.Panels), err)
	}
	s := e2e.Start(t, "-m", "8", "--dispatch", "affinity")
	prometheus := startPrometheus(t, s.Metrics)
	servers := capture(t, text, `label_values\((\w+), instance\)`)
	e2e.Eventually(t, "the first scrape", func() bool { return hasData(t, prometheus, servers) })

	ctx, stop := context.WithTimeout(t.Context(), 2*e2e.Patience)
	loaded := make(chan error)
	go func() {
		_, err := e2e.Traffic{Addr: s.Addr, Clients: 2, Keys: 20_000, MaxValue: 8000}.Run(ctx)
		loaded <- err
	}()
	defer func() {
		stop()
		if err := <-loaded; err != nil {
			t.Error(err)
		}
	}()

	variables := strings.NewReplacer("$instance", s.Metrics, "$__rate_interval", "1m")
	for _, panel := range dashboard.Panels {
		if len(panel.Targets) == 0 && panel.Type != "row" {
			t.Errorf("panel %q has no query", panel.Title)
		}
		for _, target := range panel.Targets {
			query := variables.Replace(target.Expr)
			e2e.Eventually(t, fmt.Sprintf("data in panel %q from %s", panel.Title, query), func() bool { return hasData(t, prometheus, query) })
		}
	}
	for _, empty := range []string{"sum(rate(hetm_misspelt_total[1m]))", "0 * memcached_up / 0"} {
		if hasData(t, prometheus, empty) {
			t.Errorf("%s passes for data", empty)
		}
	}
	if hasData(t, prometheus, `ALERTS{severity="critical",alertname!="HetmcachedDown"}`) {
		t.Error("a healthy server raises a critical alert")
	}
	// A scrape may take no longer than the interval, and one that does leaves this pending until the next.
	e2e.Eventually(t, "a healthy server to count as up", func() bool { return !hasData(t, prometheus, `ALERTS{alertname="HetmcachedDown"}`) })
}
