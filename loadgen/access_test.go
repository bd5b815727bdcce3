package main

import (
	"crypto/tls"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/hetmcached/hetmcached/internal/testrig/testcert"
	"github.com/hetmcached/hetmcached/internal/testrig/testenv"
	"github.com/hetmcached/hetmcached/loadgen/internal/launch"
	"github.com/hetmcached/hetmcached/loadgen/internal/testserver"
	"github.com/hetmcached/hetmcached/loadgen/internal/wire"
)

func writeFile(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestASecuredServer(t *testing.T) {
	program := testserver.Hetmcached(t)
	authority := testcert.New(t, "authority", nil)
	id := testcert.New(t, "node", authority)
	ca, cert, key := writeFile(t, authority.CertPEM), writeFile(t, id.CertPEM), writeFile(t, id.KeyPEM)
	server, err := launch.Start(t.Context(), launch.Command{
		Path:   program,
		Args:   []string{"--metrics-addr", "off", "-S", "-Y", writeFile(t, "ann:se:same\n"), "-Z", "-o", "ssl_verify_mode=2,ssl_ca_cert=" + ca + ",ssl_chain_cert=" + cert + ",ssl_key=" + key},
		Access: wire.Access{TLS: &tls.Config{RootCAs: authority.Pool(), Certificates: []tls.Certificate{id.Pair}}, User: "ann", Password: "se:same"},
	})
	if err != nil {
		t.Fatal(err)
	}
	defer server.Stop()
	run := "run --keys 50 -c 2 -n 100 --json -s " + server.Addr
	secure := run + " --tls-ca " + ca + " --tls-cert " + cert + " --tls-key " + key
	for args, hint := range map[string]string{
		run:                           "give --tls",
		run + " --tls":                "--tls-ca",
		run + " --tls-ca " + ca:       "--tls-cert",
		secure:                        "give --auth",
		secure + " --protocol binary": "give --auth",
		secure + " --driver gomemcache --no-prefill": "give --auth",
		secure + " --auth ann:wrong":                 "check the user and the password",
	} {
		if _, stderr := runLoadgen(t, 1, "", args); !strings.Contains(stderr, hint) {
			t.Errorf("%s does not say %q: %s", args, hint, stderr)
		}
	}
	t.Setenv(authVariable, "ann:se:same")
	for _, args := range []string{"", "--protocol meta", "--protocol binary", "--driver gomemcache", "--multi --depth 5 --multiget 2"} {
		stdout, _ := runLoadgen(t, 0, "", secure+" "+args)
		if out := decodeJSON[runOutput](t, stdout); out.Requests != 100 || out.HitRatio != 1 || strings.Contains(stdout, "same") {
			t.Error(args, stdout)
		}
	}
}

func TestMemcachedLoginAndHistogram(t *testing.T) {
	server, err := launch.Start(t.Context(), launch.Command{
		Path: testenv.Program(t, "memcached"), Args: append(launch.MemcachedUserArgs(), "-Y", writeFile(t, "ann:sesame\n")),
		Access: wire.Access{User: "ann", Password: "sesame"},
	})
	if err != nil {
		t.Fatal(err)
	}
	defer server.Stop()
	histogram := writeFile(t, "")
	stdout, _ := runLoadgen(t, 0, "", "run --keys 50 -n 321 --auth ann:sesame --histogram "+histogram+" -s "+server.Addr)
	if text, err := os.ReadFile(histogram); err != nil || !regexp.MustCompile(`Total count += +321`).Match(text) || !strings.Contains(stdout, "  writes") {
		t.Errorf("%v\n%s%s", err, stdout, text)
	}
	if _, stderr := runLoadgen(t, 1, "", "run --keys 50 -n 5 -c 1 --multi -s "+testserver.Memcached(t)); !strings.Contains(stderr, "only hetmcached") {
		t.Error(stderr)
	}
}

func TestASecondReplayHitsNoKeyOfTheFirst(t *testing.T) {
	trace, _ := runLoadgen(t, 0, "", "trace --keys 100 -n 500 --ttl 10m")
	args := "replay --json - -s " + testserver.Memcached(t)
	first, _ := runLoadgen(t, 0, trace, args)
	second, _ := runLoadgen(t, 0, trace, args)
	if a, b := decodeJSON[replayOutput](t, first), decodeJSON[replayOutput](t, second); a.Rows != 500 || a.Fills == 0 || a.Hits != b.Hits || a.HeldBefore != 0 || b.HeldBefore == 0 {
		t.Error(first, second)
	}
}
