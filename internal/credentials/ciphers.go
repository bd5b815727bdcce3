package credentials

import (
	"crypto/tls"
	"errors"
	"fmt"
	"slices"
	"strings"
)

// suite is a cipher suite of TLS 1.2 or earlier, and the words that select it
// in an OpenSSL cipher list. The first is its name there.
type suite struct {
	id    uint16
	words []string
}

const (
	ecdheECDSA = " kECDHE kEECDH ECDHE EECDH ECDH aECDSA ECDSA"
	ecdheRSA   = " kECDHE kEECDH ECDHE EECDH ECDH aRSA"
	plainRSA   = " kRSA RSA aRSA"
	gcm128     = " AES AES128 AESGCM TLSv1.2 FIPS"
	gcm256     = " AES AES256 AESGCM TLSv1.2 FIPS"
	chacha     = " CHACHA20 TLSv1.2"
	cbc128     = " AES AES128 CBC FIPS"
	cbc256     = " AES AES256 CBC FIPS"
)

func newSuite(id uint16, words string) suite {
	return suite{id, append(strings.Fields(words), tls.CipherSuiteName(id), "ALL", "DEFAULT", "HIGH")}
}

// suites is all that crypto/tls has, less RC4 and 3DES.
var suites = []suite{
	newSuite(tls.TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256, "ECDHE-ECDSA-AES128-GCM-SHA256"+ecdheECDSA+gcm128),
	newSuite(tls.TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384, "ECDHE-ECDSA-AES256-GCM-SHA384"+ecdheECDSA+gcm256),
	newSuite(tls.TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256, "ECDHE-ECDSA-CHACHA20-POLY1305"+ecdheECDSA+chacha),
	newSuite(tls.TLS_ECDHE_ECDSA_WITH_AES_128_CBC_SHA256, "ECDHE-ECDSA-AES128-SHA256 SHA256 TLSv1.2"+ecdheECDSA+cbc128),
	newSuite(tls.TLS_ECDHE_ECDSA_WITH_AES_128_CBC_SHA, "ECDHE-ECDSA-AES128-SHA SHA SHA1 TLSv1 TLSv1.0"+ecdheECDSA+cbc128),
	newSuite(tls.TLS_ECDHE_ECDSA_WITH_AES_256_CBC_SHA, "ECDHE-ECDSA-AES256-SHA SHA SHA1 TLSv1 TLSv1.0"+ecdheECDSA+cbc256),
	newSuite(tls.TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256, "ECDHE-RSA-AES128-GCM-SHA256"+ecdheRSA+gcm128),
	newSuite(tls.TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384, "ECDHE-RSA-AES256-GCM-SHA384"+ecdheRSA+gcm256),
	newSuite(tls.TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256, "ECDHE-RSA-CHACHA20-POLY1305"+ecdheRSA+chacha),
	newSuite(tls.TLS_ECDHE_RSA_WITH_AES_128_CBC_SHA256, "ECDHE-RSA-AES128-SHA256 SHA256 TLSv1.2"+ecdheRSA+cbc128),
	newSuite(tls.TLS_ECDHE_RSA_WITH_AES_128_CBC_SHA, "ECDHE-RSA-AES128-SHA SHA SHA1 TLSv1 TLSv1.0"+ecdheRSA+cbc128),
	newSuite(tls.TLS_ECDHE_RSA_WITH_AES_256_CBC_SHA, "ECDHE-RSA-AES256-SHA SHA SHA1 TLSv1 TLSv1.0"+ecdheRSA+cbc256),
	newSuite(tls.TLS_RSA_WITH_AES_128_GCM_SHA256, "AES128-GCM-SHA256"+plainRSA+gcm128),
	newSuite(tls.TLS_RSA_WITH_AES_256_GCM_SHA384, "AES256-GCM-SHA384"+plainRSA+gcm256),
	newSuite(tls.TLS_RSA_WITH_AES_128_CBC_SHA256, "AES128-SHA256 SHA256 TLSv1.2"+plainRSA+cbc128),
	newSuite(tls.TLS_RSA_WITH_AES_128_CBC_SHA, "AES128-SHA SHA SHA1 SSLv3"+plainRSA+cbc128),
	newSuite(tls.TLS_RSA_WITH_AES_256_CBC_SHA, "AES256-SHA SHA SHA1 SSLv3"+plainRSA+cbc256),
}

// foreignWords are OpenSSL's, past and present, that select none of suites.
var foreignWords = strings.Fields(`
	COMPLEMENTOFALL COMPLEMENTOFDEFAULT MEDIUM LOW EXP EXPORT EXPORT40 EXPORT56 NULL eNULL aNULL SSLv2
	DH DHE EDH ADH kDHE kEDH kDH kDHr kDHd aDH AECDH aECDH kECDH kECDHe kECDHr DSS aDSS
	PSK kPSK aPSK kRSAPSK kDHEPSK kECDHEPSK RSAPSK DHEPSK ECDHEPSK SRP kSRP aSRP KRB5 kKRB5 aKRB5
	kGOST kGOST18 aGOST aGOST01 aGOST12 GOST89 GOST89MAC GOST94 GOST12
	DES 3DES RC2 RC4 IDEA SEED AESCCM AESCCM8 CAMELLIA CAMELLIA128 CAMELLIA256 ARIA ARIAGCM ARIA128 ARIA256 MD5 SHA384`)

// ParseCiphers gives the suites that an OpenSSL cipher list allows. As there, it
// has no say over TLS 1.3. Their order is crypto/tls's to choose.
func ParseCiphers(list string) ([]uint16, error) {
	allowed, banned := map[uint16]bool{}, map[uint16]bool{}
	for rule := range strings.FieldsFuncSeq(list, func(r rune) bool { return strings.ContainsRune(":,; ", r) }) {
		rule, command, commands := strings.Cut(rule, "@")
		if commands && !slices.Contains([]string{"STRENGTH", "SECLEVEL=0", "SECLEVEL=1", "SECLEVEL=2"}, command) {
			return nil, fmt.Errorf("@%s cannot be honoured: name the suites instead", command)
		}
		if rule == "" || rule[0] == '+' { // + only reorders
			continue
		}
		bans, removes := rule[0] == '!', rule[0] == '!' || rule[0] == '-'
		if removes {
			rule = rule[1:]
		}
		words := strings.Split(rule, "+")
		// Passing over an unknown word is safe only where that allows less.
		if i := slices.IndexFunc(words, unknown); removes && i >= 0 {
			return nil, fmt.Errorf("cannot tell which suites %q excludes: name the suites instead", words[i])
		}
		for _, s := range suites {
			if s.hasAll(words) {
				allowed[s.id], banned[s.id] = !removes, banned[s.id] || bans
			}
		}
	}
	var ids []uint16
	for _, s := range suites {
		if allowed[s.id] && !banned[s.id] {
			ids = append(ids, s.id)
		}
	}
	if len(ids) == 0 {
		return nil, errors.New("it allows no suite of TLS 1.2 that this server has: add one such as ECDHE+AESGCM, or use ssl_min_version=tlsv1.3 in its place")
	}
	return ids, nil
}

func (s suite) hasAll(words []string) bool {
	return !slices.ContainsFunc(words, func(word string) bool { return !slices.Contains(s.words, word) })
}

// unknown is false for the name of any one suite, ours or not.
func unknown(word string) bool {
	return !strings.ContainsAny(word, "-_") && !slices.Contains(foreignWords, word) &&
		!slices.ContainsFunc(suites, func(s suite) bool { return slices.Contains(s.words, word) })
}
