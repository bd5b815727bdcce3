package credentials

import (
	"math/rand/v2"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/hetmcached/hetmcached/internal/testrig/testenv"
)

func TestCipherListsMeanWhatTheyDoToOpenSSL(t *testing.T) {
	openssl := testenv.Program(t, "openssl")
	if version, _ := exec.Command(openssl, "version").Output(); !strings.HasPrefix(string(version), "OpenSSL 3") {
		testenv.Missing(t, "OpenSSL 3 is not installed")
	}
	lists := []string{
		"ECDHE-RSA-AES128-GCM-SHA256", "HIGH:!aNULL:!MD5", "DEFAULT:!kRSA:!SHA1:@STRENGTH", "DEFAULT@SECLEVEL=1",
		"EECDH+AESGCM:EDH+AESGCM", "ALL:-AES128:AES128-SHA", "ALL:!AES128:AES128-SHA", "AESGCM +CHACHA20", "nonsense:CHACHA20",
		"DHE-RSA-AES128-GCM-SHA256", "TLS_AES_128_GCM_SHA256", "ALL:!DES-CBC3-SHA", "ALL:!" + strings.Join(foreignWords, ":!"),
	}
	var words []string
	for _, s := range suites {
		// Not every release of OpenSSL takes the standard's names, and DEFAULT can only come first.
		words = append(words, slices.DeleteFunc(slices.Clone(s.words), func(w string) bool { return w == "DEFAULT" || strings.HasPrefix(w, "TLS_") })...)
	}
	slices.Sort(words)
	words = slices.Compact(words)
	lists = append(lists, words...)
	random := rand.New(rand.NewPCG(1, 2))
	aliases := slices.DeleteFunc(words, func(w string) bool { return strings.Contains(w, "-") })
	word := func() string { return aliases[random.IntN(len(aliases))] }
	for range 30 {
		lists = append(lists, word()+":"+word()+"+"+word()+":-"+word()+":!"+word()+"+"+word()+":"+word())
	}
	for _, list := range lists {
		output, _ := exec.Command(openssl, "ciphers", list).Output()
		theirs := strings.Split(strings.TrimSpace(string(output)), ":")
		var want []uint16
		for _, s := range suites {
			if slices.Contains(theirs, s.words[0]) {
				want = append(want, s.id)
			}
		}
		if got, err := ParseCiphers(list); !slices.Equal(got, want) {
			t.Errorf("%s: got %x, %v; OpenSSL allows %x", list, got, err, want)
		}
	}
}

func TestCipherListsThatCannotBeHonoured(t *testing.T) {
	for list, want := range map[string]string{"": "no suite", "RC4:3DES": "no suite", "ALL:!FUTURE": "FUTURE", "ALL:@SECLEVEL=3": "SECLEVEL=3"} {
		if _, err := ParseCiphers(list); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", list, err, want)
		}
	}
}

func FuzzCiphers(f *testing.F) {
	f.Add("HIGH:!aNULL:-kRSA+AES:+SHA1@STRENGTH")
	f.Fuzz(func(t *testing.T, list string) {
		if ids, err := ParseCiphers("!ALL:" + list); err == nil {
			t.Fatalf("%q brought back %x", list, ids)
		}
	})
}
