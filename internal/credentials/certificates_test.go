package credentials

import (
	"encoding/pem"
	"strings"
	"testing"

	"github.com/hetmcached/hetmcached/internal/testrig/testcert"
)

func TestKeyInsideAChainSavedOnWindows(t *testing.T) {
	id := testcert.New(t, "server", nil)
	path := write(t, "\ufeff"+strings.ReplaceAll(id.CertPEM+id.KeyPEM, "\n", "\r\n"))
	c, err := LoadCertificates(TLSOptions{Chain: path})
	if err != nil {
		t.Fatal(err)
	}
	if !c.Expiry().Equal(id.Pair.Leaf.NotAfter) {
		t.Errorf("expires at %v", c.Expiry())
	}
}

func TestBadCertificates(t *testing.T) {
	id, other := testcert.New(t, "server", nil), testcert.New(t, "other", nil)
	chain, key := write(t, id.CertPEM), write(t, id.KeyPEM)
	for want, o := range map[string]TLSOptions{
		"no such file":         {Chain: chain + ".missing"},
		"unencrypted PEM key":  {Chain: chain},
		"does not match":       {Chain: chain, Key: write(t, other.KeyPEM)},
		"holds no certificate": {Chain: chain, Key: key, ClientCA: key},
	} {
		if _, err := LoadCertificates(o); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestKeyInDER(t *testing.T) {
	id := testcert.New(t, "server", nil)
	block, _ := pem.Decode([]byte(id.KeyPEM))
	if _, err := LoadCertificates(TLSOptions{Chain: write(t, id.CertPEM), Key: write(t, string(block.Bytes)), KeyIsDER: true}); err != nil {
		t.Error(err)
	}
}
