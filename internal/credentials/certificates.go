package credentials

import (
	"bytes"
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// TLSOptions names PEM files and says what is asked of clients.
type TLSOptions struct {
	Chain        string
	Key          string // by default the key is in Chain
	KeyIsDER     bool
	ClientCA     string // signs clients' certificates, and may complete Chain
	MinVersion   uint16
	Ciphers      []uint16 // nil for crypto/tls's choice
	NoResumption bool
}

// Certificates holds the server's certificate and the authorities it trusts.
type Certificates struct {
	options   TLSOptions
	reloading sync.Mutex // keeps an older read from landing after a newer one
	current   atomic.Pointer[loaded]
}

type loaded struct {
	at   time.Time
	pair tls.Certificate
	// configs has one entry for each thing that a listener may ask of clients.
	configs [tls.RequireAndVerifyClientCert + 1]*tls.Config
}

// LoadCertificates reads the files.
func LoadCertificates(o TLSOptions) (*Certificates, error) {
	c := &Certificates{options: o}
	if err := c.Reload(); err != nil {
		return nil, err
	}
	return c, nil
}

// Reload reads the files again. Open connections keep their handshake.
func (c *Certificates) Reload() error {
	c.reloading.Lock()
	defer c.reloading.Unlock()
	o := c.options
	pair, err := loadPair(o)
	if err != nil {
		return err
	}
	authorities, err := loadAuthorities(o.ClientCA)
	if err != nil {
		return err
	}
	completeChain(&pair, authorities)
	// Even with no authority there is a pool: without one, crypto/tls would admit
	// any publicly issued certificate.
	pool := x509.NewCertPool()
	for _, authority := range authorities {
		pool.AddCert(authority)
	}
	next := &loaded{at: time.Now(), pair: pair}
	for auth := range next.configs {
		next.configs[auth] = &tls.Config{
			Certificates: []tls.Certificate{pair}, ClientAuth: tls.ClientAuthType(auth), ClientCAs: pool,
			MinVersion: o.MinVersion, CipherSuites: o.Ciphers, SessionTicketsDisabled: o.NoResumption,
		}
	}
	c.current.Store(next)
	return nil
}

func loadPair(o TLSOptions) (tls.Certificate, error) {
	chain, err := readText(o.Chain)
	if err != nil {
		return tls.Certificate{}, fmt.Errorf("TLS certificate: %w", err)
	}
	keyPath, readKey := cmp.Or(o.Key, o.Chain), readText
	if o.KeyIsDER {
		readKey = readDERKey
	}
	key, err := readKey(keyPath)
	if err != nil {
		return tls.Certificate{}, fmt.Errorf("TLS key: %w", err)
	}
	pair, err := tls.X509KeyPair(chain, key)
	if err != nil {
		return pair, fmt.Errorf("TLS certificate %s with key %s: %w: use a PEM chain and its unencrypted PEM key, or ssl_keyformat=DER", o.Chain, keyPath, err)
	}
	return pair, nil
}

func readDERKey(path string) ([]byte, error) {
	der, err := readSmall(path)
	return pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der}), err
}

func loadAuthorities(path string) ([]*x509.Certificate, error) {
	if path == "" {
		return nil, nil
	}
	text, err := readText(path)
	if err != nil {
		return nil, fmt.Errorf("TLS client authority: %w", err)
	}
	var authorities []*x509.Certificate
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		if authority, err := x509.ParseCertificate(block.Bytes); err == nil {
			authorities = append(authorities, authority)
		}
	}
	if len(authorities) == 0 {
		return nil, errors.New("TLS client authority " + path + " holds no certificate: use a PEM file")
	}
	return authorities, nil
}

// completeChain appends the intermediates that the chain lacks, as OpenSSL does.
// It leaves out the root, which a client that can verify the chain already has.
func completeChain(pair *tls.Certificate, authorities []*x509.Certificate) {
	last, err := x509.ParseCertificate(pair.Certificate[len(pair.Certificate)-1])
	if err != nil {
		return
	}
	// A bundle may still hold an expired copy of a renewed intermediate.
	left := slices.SortedFunc(slices.Values(authorities), func(a, b *x509.Certificate) int { return b.NotAfter.Compare(a.NotAfter) })
	for {
		i := slices.IndexFunc(left, func(issuer *x509.Certificate) bool { return issued(issuer, last) && !issued(issuer, issuer) })
		if i < 0 {
			return
		}
		last = left[i]
		left = slices.Delete(left, i, i+1)
		pair.Certificate = append(pair.Certificate, last.Raw)
	}
}

func issued(issuer, subject *x509.Certificate) bool {
	return bytes.Equal(issuer.RawSubject, subject.RawIssuer) && subject.CheckSignatureFrom(issuer) == nil
}

// Config gives each new connection what was loaded last. Each Config has its own
// session keys, so a session cannot move to a listener that asks more of clients.
func (c *Certificates) Config(auth tls.ClientAuthType) *tls.Config {
	return &tls.Config{
		GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) { return c.current.Load().configs[auth], nil },
	}
}

// Loaded is when the files in use were read.
func (c *Certificates) Loaded() time.Time { return c.current.Load().at }

// Expiry is when the server's certificate stops being valid.
func (c *Certificates) Expiry() time.Time { return c.current.Load().pair.Leaf.NotAfter }
