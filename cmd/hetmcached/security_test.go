package main

import (
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/hetmcached/hetmcached/internal/testrig/e2e"
	"github.com/hetmcached/hetmcached/internal/testrig/testcert"
)

// ping returns the state of a TLS connection over which a command was answered.
// Under TLS 1.3 a refused certificate shows only on the first read.
func ping(addr string, config *tls.Config) (tls.ConnectionState, error) {
	conn, err := tls.Dial("tcp", addr, config)
	if err != nil {
		return tls.ConnectionState{}, err
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(e2e.Patience))
	fmt.Fprint(conn, "mn\r\n")
	_, err = io.ReadFull(conn, make([]byte, len("MN\r\n")))
	return conn.ConnectionState(), err
}

func TestCertificatesReloadWithoutDroppingConnections(t *testing.T) {
	ca := testcert.New(t, "ca", nil)
	chain, key := filepath.Join(t.TempDir(), "chain"), filepath.Join(t.TempDir(), "key")
	install := func(name string) {
		id := testcert.New(t, name, ca)
		e2e.Write(t, chain, id.CertPEM)
		e2e.Write(t, key, id.KeyPEM)
	}
	install("first")
	s := e2e.Start(t, "-Z", "-o", "ssl_chain_cert="+chain, "-o", "ssl_key="+key, "-l", "127.0.0.1,notls:127.0.0.1")
	trust := &tls.Config{RootCAs: ca.Pool()}
	presents := func(want string) {
		t.Helper()
		state, err := ping(s.Addr, trust)
		must(t, err)
		if got := state.PeerCertificates[0].Subject.CommonName; got != want {
			t.Fatalf("the server presents %q, want %q", got, want)
		}
	}
	conn, err := tls.Dial("tcp", s.Addr, trust)
	must(t, err)
	old := e2e.Wrap(t, conn)
	old.Expect("set k 0 0 1\r\nv", "STORED")
	e2e.Dial(t, s.Listen[1]).Expect("mg k", "HD")
	if line := e2e.Dial(t, s.Addr).Ask("mg k"); strings.HasPrefix(line, "HD") {
		t.Error("the TLS port answered in the clear")
	}
	presents("first")

	install("second")
	s.Signal(syscall.SIGHUP)
	s.Await("reloaded the certificates")
	presents("second")

	install("third")
	old.Expect("refresh_certs", "OK")
	presents("third")
	if stats := old.Stats(""); stats["ssl_new_sessions"] != "4" || stats["time_since_server_cert_refresh"] == "" {
		t.Errorf("stats has %v", stats)
	}

	e2e.Write(t, key, "half written")
	if line := old.Ask("refresh_certs"); !strings.Contains(line, "ERROR") {
		t.Errorf("a broken key was answered %q", line)
	}
	s.Signal(syscall.SIGHUP)
	s.Await("keeping the previous certificates")
	presents("third")
	old.Expect("mg k", "HD")
}

func TestWhatTLSAsksOfClients(t *testing.T) {
	ca := testcert.New(t, "ca", nil)
	server := testcert.New(t, "server", ca)
	files := "ssl_chain_cert=" + e2e.File(t, "pem", server.CertPEM+server.KeyPEM) + ",ssl_ca_cert=" + e2e.File(t, "ca", ca.CertPEM)
	offering := func(id *testcert.Identity) *tls.Config {
		return &tls.Config{RootCAs: ca.Pool(), GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &id.Pair, nil }}
	}
	clients := map[string]*tls.Config{
		"anonymous": {RootCAs: ca.Pool()},
		"known":     offering(testcert.New(t, "known", ca)),
		"stranger":  offering(testcert.New(t, "stranger", nil)),
		"tls1.2":    {RootCAs: ca.Pool(), MaxVersion: tls.VersionTLS12},
		"tls1.1":    {RootCAs: ca.Pool(), MinVersion: tls.VersionTLS11, MaxVersion: tls.VersionTLS11},
	}
	for option, admitted := range map[string]string{
		"ssl_verify_mode=0":       "anonymous known stranger tls1.2",
		"ssl_verify_mode=1":       "anonymous known tls1.2",
		"ssl_verify_mode=2":       "known",
		"ssl_verify_mode=3":       "known",
		"ssl_min_version=tlsv1.3": "anonymous known stranger",
		"ssl_min_version=1":       "anonymous known stranger tls1.2 tls1.1",
		"ssl_session_cache":       "anonymous known stranger tls1.2",
		"ssl_session_cache=0":     "anonymous known stranger tls1.2",
	} {
		s := e2e.Start(t, "-Z", "-o", files+","+option)
		for name, config := range clients {
			config.ClientSessionCache = tls.NewLRUClientSessionCache(1)
			if _, err := ping(s.Addr, config); (err == nil) != strings.Contains(admitted, name) {
				t.Errorf("%s, client %s: %v", option, name, err)
			}
		}
		if state, _ := ping(s.Addr, clients["known"]); state.DidResume != (option != "ssl_session_cache=0") {
			t.Errorf("%s: resumed: %v", option, state.DidResume)
		}
	}
}

func TestListenerPrefixes(t *testing.T) {
	ca := testcert.New(t, "ca", nil)
	id := testcert.New(t, "both", ca)
	files := "ssl_chain_cert=" + e2e.File(t, "pem", id.CertPEM+id.KeyPEM) + ",ssl_ca_cert=" + e2e.File(t, "ca", ca.CertPEM)
	for mode, byDefault := range map[string]bool{"0": true, "2": false} {
		s := e2e.Start(t, "-Z", "-o", files+",ssl_verify_mode="+mode, "-l", "127.0.0.1,btls:127.0.0.1,mtls:tag[a]:127.0.0.1:-1")
		// One cache of sessions, so that a session from btls is offered to mtls.
		anonymous := &tls.Config{RootCAs: ca.Pool(), ClientSessionCache: tls.NewLRUClientSessionCache(1)}
		for i, admitted := range []bool{byDefault, true, false} {
			if _, err := ping(s.Listen[i], anonymous); (err == nil) != admitted {
				t.Errorf("mode %s, listener %d, no certificate: %v", mode, i, err)
			}
			_, err := ping(s.Listen[i], &tls.Config{RootCAs: ca.Pool(), Certificates: []tls.Certificate{id.Pair}})
			must(t, err)
		}
	}

	s := e2e.Start(t, "-B", "ascii", "-l", "127.0.0.1,proto[ascii]:127.0.0.1,proto[binary]:127.0.0.1,tag_b_:proto[negotiating]:127.0.0.1")
	const noop = "\x80\x0a" + "\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00"
	for i, want := range []string{"text", "text", "binary", "text binary"} {
		text := e2e.Dial(t, s.Listen[i]).Ask("mn") == "MN"
		// The response's opcode is a line feed.
		binary := e2e.Dial(t, s.Listen[i]).Ask(noop) == "\x81"
		if text != strings.Contains(want, "text") || binary != strings.Contains(want, "binary") {
			t.Errorf("listener %d: text %v, binary %v", i, text, binary)
		}
	}
}

func TestCipherListIsHonoured(t *testing.T) {
	id := testcert.New(t, "server", nil)
	s := e2e.Start(t, "-Z", "-o", "ssl_ciphers=ECDHE-ECDSA-AES256-GCM-SHA384,ssl_chain_cert="+e2e.File(t, "pem", id.CertPEM+id.KeyPEM))
	for _, suite := range tls.CipherSuites() {
		_, err := ping(s.Addr, &tls.Config{RootCAs: id.Pool(), MaxVersion: tls.VersionTLS12, CipherSuites: []uint16{suite.ID}})
		if (err == nil) != (suite.ID == tls.TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384) {
			t.Errorf("%s: %v", suite.Name, err)
		}
	}
	if state, err := ping(s.Addr, &tls.Config{RootCAs: id.Pool()}); err != nil || state.Version != tls.VersionTLS13 {
		t.Errorf("TLS 1.3: %v", err)
	}
}

func TestChainIsCompletedFromTheAuthorities(t *testing.T) {
	root := testcert.New(t, "root", nil)
	upper := testcert.Intermediate(t, "upper", root)
	lower, namesake := testcert.Intermediate(t, "lower", upper), testcert.Intermediate(t, "lower", root)
	leaf := testcert.New(t, "leaf", lower)
	authorities := e2e.File(t, "ca", root.CertPEM+namesake.CertPEM+upper.CertPEM+lower.CertPEM)
	for _, chain := range []string{leaf.CertPEM, leaf.CertPEM + lower.CertPEM, leaf.CertPEM + lower.CertPEM + upper.CertPEM} {
		s := e2e.Start(t, "-Z", "-o", "ssl_chain_cert="+e2e.File(t, "pem", chain+leaf.KeyPEM)+",ssl_ca_cert="+authorities)
		if state, err := ping(s.Addr, &tls.Config{RootCAs: root.Pool()}); err != nil || len(state.PeerCertificates) != 3 {
			t.Errorf("%d certificates were sent, %v", len(state.PeerCertificates), err)
		}
	}
}

func TestOptionalCertificatesNeedNoAuthority(t *testing.T) {
	id := testcert.New(t, "server", nil)
	cmd := e2e.Command(t, "-Z", "-o", "ssl_verify_mode=1,ssl_chain_cert="+e2e.File(t, "pem", id.CertPEM+id.KeyPEM))
	cmd.Env = append(cmd.Environ(), "SSL_CERT_FILE="+e2e.File(t, "system", id.CertPEM))
	s := e2e.Serve(t, cmd)
	s.Await("with no authority")
	_, err := ping(s.Addr, &tls.Config{RootCAs: id.Pool()})
	must(t, err)
	if _, err := ping(s.Addr, &tls.Config{RootCAs: id.Pool(), Certificates: []tls.Certificate{id.Pair}}); err == nil {
		t.Error("one of the system's authorities vouched for a client")
	}
}

func TestSessionEndsWithItsAuthority(t *testing.T) {
	ca := testcert.New(t, "ca", nil)
	id, authorities := testcert.New(t, "both", ca), e2e.File(t, "ca", ca.CertPEM)
	s := e2e.Start(t, "-Z", "-o", "ssl_verify_mode=2,ssl_chain_cert="+e2e.File(t, "pem", id.CertPEM+id.KeyPEM)+",ssl_ca_cert="+authorities)
	client := &tls.Config{RootCAs: ca.Pool(), Certificates: []tls.Certificate{id.Pair}, ClientSessionCache: tls.NewLRUClientSessionCache(1)}
	_, err := ping(s.Addr, client)
	must(t, err)
	e2e.Write(t, authorities, testcert.New(t, "successor", nil).CertPEM)
	s.Signal(syscall.SIGHUP)
	s.Await("reloaded the certificates")
	if _, err := ping(s.Addr, client); err == nil {
		t.Error("a client of the old authority resumed its session")
	}
}

func TestDoubtfulPasswordLinesAreLogged(t *testing.T) {
	file := e2e.File(t, "passwords", "ann:s3cret # staging\n")
	s := e2e.Start(t, "-Y", file)
	s.Await("line 1 seems to end in a comment")
	e2e.Write(t, file, "ann:plain\nbob:'s3cret'\n")
	s.Signal(syscall.SIGHUP)
	if s.Await("line 2 is quoted"); strings.Contains(s.Output(), "s3cret") {
		t.Error("a password is in the log")
	}
}

func TestLogins(t *testing.T) {
	file := e2e.File(t, "passwords", "\ufeffann:first-s3cret\r\n")
	s := e2e.Start(t, "-Y", file, "-vvv")
	login := func(words, want string) *e2e.Conn {
		t.Helper()
		c := e2e.Dial(t, s.Addr)
		c.Expect(fmt.Sprintf("set auth 0 0 %d\r\n%s", len(words), words), want)
		return c
	}
	e2e.Dial(t, s.Addr).Expect("get k", "CLIENT_ERROR")
	login("ann wrong-s3cret", "CLIENT_ERROR")
	early := login("ann first-s3cret", "STORED")

	e2e.Write(t, file, "ann:second-s3cret\n")
	s.Signal(syscall.SIGHUP)
	s.Await("reloaded the passwords")
	login("ann first-s3cret", "CLIENT_ERROR")
	login("ann second-s3cret", "STORED")

	e2e.Write(t, file, "third-s3cret\n")
	s.Signal(syscall.SIGHUP)
	s.Await("keeping the previous passwords")
	login("ann second-s3cret", "STORED")

	_, page := e2e.Get(t, "http://"+s.Metrics+"/metrics")
	shown := fmt.Sprint(early.Stats(""), early.Stats("settings"), early.Stats("conns"), early.Stats("hotkeys"), page)
	if s.Stop(syscall.SIGTERM); strings.Contains(shown+s.Output(), "s3cret") {
		t.Errorf("a password is in the log or in: %s", shown)
	}
}

func TestBadCredentialsStopTheStart(t *testing.T) {
	missing := filepath.Join(t.TempDir(), "missing")
	refuses(t, "empty", "-Y", e2e.File(t, "passwords", "\r\n"))
	refuses(t, missing, "-S", "-Y", missing)
	refuses(t, missing, "-Z", "-o", "ssl_chain_cert="+missing)
}

// addressed is a listener that only has an address, so that no test opens a
// port beyond loopback.
type addressed struct {
	net.Listener
	ip string
}

func (l addressed) Addr() net.Addr { return &net.TCPAddr{IP: net.ParseIP(l.ip), Port: 11211} }

func TestWarningAboutAnOpenCache(t *testing.T) {
	for _, tc := range []struct {
		ip                  string
		tls, logins, warned bool
	}{
		{"127.0.0.1", false, false, false}, {"::1", false, false, false},
		{"0.0.0.0", false, false, true}, {"::", false, false, true},
		{"0.0.0.0", true, false, false}, {"0.0.0.0", false, true, false},
	} {
		n, logs := observedNode(t)
		if tc.logins {
			n.config.authFile = e2e.File(t, "passwords", "ann:s3cret")
		}
		n.listeners = []listener{{addressed{ip: tc.ip}, service{tls: tc.tls}}}
		must(t, n.loadCredentials())
		must(t, n.announce())
		if warned := logs.FilterMessageSnippet("beyond loopback").Len() > 0; warned != tc.warned {
			t.Errorf("%+v: logged %v", tc, logs.All())
		}
	}
}
