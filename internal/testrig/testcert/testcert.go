// Package testcert issues short-lived certificates for loopback tests.
package testcert

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"testing"
	"time"
)

// Identity is a certificate, valid for servers and clients on 127.0.0.1, and its key.
type Identity struct {
	CertPEM, KeyPEM string
	Pair            tls.Certificate
}

// New makes an identity signed by issuer, or an authority when issuer is nil.
func New(t testing.TB, name string, issuer *Identity) *Identity {
	t.Helper()
	return issue(t, name, issuer, issuer == nil)
}

// Intermediate makes an authority that is signed by issuer.
func Intermediate(t testing.TB, name string, issuer *Identity) *Identity {
	t.Helper()
	return issue(t, name, issuer, true)
}

func issue(t testing.TB, name string, issuer *Identity, authority bool) *Identity {
	t.Helper()
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	check(err)
	template := &x509.Certificate{
		Subject:               pkix.Name{CommonName: name},
		NotBefore:             time.Now().Add(-time.Hour),
		NotAfter:              time.Now().Add(time.Hour),
		IPAddresses:           []net.IP{net.IPv4(127, 0, 0, 1)},
		IsCA:                  authority,
		BasicConstraintsValid: true,
	}
	signer := tls.Certificate{Leaf: template, PrivateKey: key}
	if issuer != nil {
		signer = issuer.Pair
	}
	der, err := x509.CreateCertificate(rand.Reader, template, signer.Leaf, &key.PublicKey, signer.PrivateKey)
	check(err)
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	check(err)
	id := &Identity{
		CertPEM: string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})),
		KeyPEM:  string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER})),
	}
	id.Pair, err = tls.X509KeyPair([]byte(id.CertPEM), []byte(id.KeyPEM))
	check(err)
	return id
}

// Pool trusts this identity alone.
func (id *Identity) Pool() *x509.CertPool {
	pool := x509.NewCertPool()
	pool.AddCert(id.Pair.Leaf)
	return pool
}
