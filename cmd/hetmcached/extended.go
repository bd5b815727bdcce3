package main

import (
	"crypto/tls"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/hetmcached/hetmcached/internal/credentials"
)

// option is a supported name in the list that -o takes.
type option struct {
	name, argument, help string
	set                  func(c *config, text string) error
}

var supportedOptions = []option{
	{"idle_timeout", "SECONDS", "close a connection that sends nothing for this long; a TIME works too (default never)", setIdleTimeout},
	{"maxconns_fast", "", "turn connections beyond -c away at once, as is always done", func(*config, string) error { return nil }},
	{"ssl_chain_cert", "FILE", "the server's certificate chain, in PEM", func(c *config, text string) error { return path(&c.tls.Chain).Set(text) }},
	{"ssl_key", "FILE", "its private key, unless that is in the chain's file", func(c *config, text string) error { return path(&c.tls.Key).Set(text) }},
	{"ssl_keyformat", "FORMAT", "the key's format: PEM or DER (default PEM)", setKeyFormat},
	{"ssl_ca_cert", "FILE", "the authorities that sign client certificates, and any intermediates that the chain lacks", func(c *config, text string) error { return path(&c.tls.ClientCA).Set(text) }},
	{"ssl_ciphers", "LIST", "the suites allowed below TLS 1.3, as an OpenSSL cipher list (default Go's)", setCiphers},
	{"ssl_verify_mode", "N", "client certificates: 0 not asked for, 1 checked if given, 2 or 3 required (default 0)", setVerifyMode},
	{"ssl_min_version", "V", "the oldest TLS accepted: tlsv1.0 to tlsv1.3, or 0 to 3 (default tlsv1.2)", setMinVersion},
	{"ssl_session_cache", "", "let clients resume TLS sessions, as is the default; =0 forbids it", setResumption},
}

// ignoredOptions tune machinery that only memcached has.
var ignoredOptions = strings.Fields(`
	modern no_modern no_maxconns_fast
	hashpower hash_algorithm no_hashexpand
	slab_reassign no_slab_reassign slab_automove no_slab_automove slab_automove_ratio slab_automove_window
	slab_automove_freeratio slab_chunk_max slab_sizes no_chunked_items track_sizes
	lru_crawler no_lru_crawler lru_crawler_sleep lru_crawler_tocrawl lru_maintainer no_lru_maintainer
	hot_lru_pct warm_lru_pct hot_max_factor warm_max_factor temporary_ttl tail_repair_time
	read_buf_mem_limit resp_obj_mem_limit inline_ascii_resp no_inline_ascii_resp watcher_logbuf_size worker_logbuf_size
	no_drop_privileges relaxed_privileges ssl_wbuf_size ssl_kernel_tls`)

// refusedOptions ask for something that is missing. A final * stands for any ending.
var refusedOptions = []struct{ name, reason string }{
	{"ext_*", "extstore is not supported: remove the ext_ options and size the cache with -m"},
	{"proxy_*", "the built-in proxy is not supported: put twemproxy or mcrouter in front"},
	{"sock_cookie_id", "sockets cannot be marked for a firewall: filter by user or port"},
	{"drop_privileges", "there is no built-in system call filter: use the systemd unit, which sets one"},
}

func (c *config) applyExtended() error {
	c.tls.MinVersion = tls.VersionTLS12
	for _, entry := range splitList(c.extended) {
		name, text, _ := strings.Cut(entry, "=")
		if err := c.applyOption(name, text); err != nil {
			return fmt.Errorf("-o %s: %w", entry, err)
		}
	}
	return nil
}

func (c *config) applyOption(name, text string) error {
	for _, o := range supportedOptions {
		if o.name != name {
			continue
		}
		if strings.HasPrefix(name, "ssl_") && !c.useTLS {
			c.ignored = append(c.ignored, "-o "+name+" (TLS is off without -Z)")
		}
		return o.set(c, text)
	}
	if slices.Contains(ignoredOptions, name) {
		c.ignored = append(c.ignored, "-o "+name)
		return nil
	}
	for _, o := range refusedOptions {
		if prefix, open := strings.CutSuffix(o.name, "*"); name == o.name || open && strings.HasPrefix(name, prefix) {
			return errors.New(o.reason)
		}
	}
	return errors.New("unknown extended option")
}

// splitList flattens a repeated flag whose values are comma-separated.
func splitList(values []string) []string {
	var entries []string
	for entry := range strings.SplitSeq(strings.Join(values, ","), ",") {
		if entry = strings.TrimSpace(entry); entry != "" {
			entries = append(entries, entry)
		}
	}
	return entries
}

func setIdleTimeout(c *config, text string) (err error) {
	// To memcached, no time above zero means never.
	if seconds, err := parseNumber(text, math.MinInt32, math.MaxInt32); err == nil {
		c.server.IdleTimeout = time.Duration(max(seconds, 0)) * time.Second
		return nil
	}
	if decimal.MatchString(text) {
		text += "s"
	}
	if c.server.IdleTimeout, err = parseDuration(text); err != nil {
		return fmt.Errorf("give a whole number of seconds, or %w", err)
	}
	return nil
}

func setKeyFormat(c *config, text string) error {
	// memcached takes OpenSSL's numbers for the formats.
	i := slices.Index([]string{"PEM", "1", "DER", "2"}, strings.ToUpper(text))
	if c.tls.KeyIsDER = i >= 2; i < 0 {
		return errors.New("only PEM and DER keys are read: convert the key with openssl pkey")
	}
	return nil
}

func setCiphers(c *config, text string) (err error) {
	c.cipherList = strings.Trim(text, `"'`)
	c.tls.Ciphers, err = credentials.ParseCiphers(c.cipherList)
	return err
}

func setResumption(c *config, text string) error {
	on, err := parseSwitch(text)
	c.tls.NoResumption = !on
	return err
}

// verifyModes is indexed by memcached's numbers. Its 3 differs from 2 only in
// renegotiations, which never happen here.
var verifyModes = []tls.ClientAuthType{tls.NoClientCert, tls.VerifyClientCertIfGiven, tls.RequireAndVerifyClientCert, tls.RequireAndVerifyClientCert}

func setVerifyMode(c *config, text string) error {
	mode, err := parseNumber(text, 0, len(verifyModes)-1)
	c.clientAuth = verifyModes[mode]
	return err
}

func setMinVersion(c *config, text string) error {
	minor, err := parseNumber(strings.TrimPrefix(strings.ToLower(text), "tlsv1."), 0, 3)
	if err != nil {
		return errors.New("use tlsv1.0 to tlsv1.3, or 0 to 3")
	}
	c.tls.MinVersion = tls.VersionTLS10 + uint16(minor)
	return nil
}
