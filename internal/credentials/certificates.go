package credentials

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"sync"
	"sync/atomic"
	"time"
)

// TLSOptions names PEM files and says what is asked of clients.
type TLSOptions struct {
	Chain      string
	Key        string // by default the key is in Chain
	ClientCA   string // needed when ClientAuth verifies certificates
	ClientAuth tls.ClientAuthType
	MinVersion uint16
	Resumption bool
}

// Certificates holds the server's certificate and the authorities it trusts.
type Certificates struct {
	options   TLSOptions
	reloading sync.Mutex // keeps an older read from landing after a newer one
	current   atomic.Pointer[tls.Config]
}

// LoadCertificates reads the files.
func LoadCertificates(o TLSOptions) (*Certificates, error) {
	// With no pool of its own, crypto/tls would admit any publicly issued certificate.
	if o.ClientAuth != tls.NoClientCert && o.ClientCA == "" {
		return nil, fmt.Errorf("client certificates cannot be verified without an authority: add -o ssl_ca_cert=FILE")
	}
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
	pair, err := loadPair(o.Chain, cmp.Or(o.Key, o.Chain))
	if err != nil {
		return err
	}
	config := &tls.Config{
		Certificates:           []tls.Certificate{pair},
		ClientAuth:             o.ClientAuth,
		MinVersion:             o.MinVersion,
		SessionTicketsDisabled: !o.Resumption,
	}
	if o.ClientCA != "" {
		text, err := readText(o.ClientCA)
		if err != nil {
			return fmt.Errorf("TLS client authority: %w", err)
		}
		config.ClientCAs = x509.NewCertPool()
		if !config.ClientCAs.AppendCertsFromPEM(text) {
			return fmt.Errorf("TLS client authority %s holds no certificate: use a PEM file", o.ClientCA)
		}
	}
	c.current.Store(config)
	return nil
}

func loadPair(chainPath, keyPath string) (tls.Certificate, error) {
	chain, err := readText(chainPath)
	if err != nil {
		return tls.Certificate{}, fmt.Errorf("TLS certificate: %w", err)
	}
	key, err := readText(keyPath)
	if err != nil {
		return tls.Certificate{}, fmt.Errorf("TLS key: %w", err)
	}
	pair, err := tls.X509KeyPair(chain, key)
	if err != nil {
		return pair, fmt.Errorf("TLS certificate %s with key %s: %w: use a PEM chain and its unencrypted PEM key", chainPath, keyPath, err)
	}
	return pair, nil
}

// Config gives each new connection what was loaded last.
func (c *Certificates) Config() *tls.Config {
	return &tls.Config{
		GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) { return c.current.Load(), nil },
	}
}

// Expiry is when the server's certificate stops being valid.
func (c *Certificates) Expiry() time.Time { return c.current.Load().Certificates[0].Leaf.NotAfter }
