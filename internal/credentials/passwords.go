package credentials

import (
	"bytes"
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"fmt"
	"regexp"
	"sync/atomic"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"
)

// Passwords holds the logins of a file of user:password lines.
type Passwords struct {
	path    string
	realms  bool
	current atomic.Pointer[passwordFile]
}

type passwordFile struct {
	logins []login
	doubts []string
}

// login is a pair of digests, so that comparing takes no longer for a longer secret.
type login [2 * sha256.Size]byte

func newLogin(user, password []byte) (l login) {
	u, p := sha256.Sum256(canonical(user)), sha256.Sum256(canonical(password))
	copy(l[:], u[:])
	copy(l[sha256.Size:], p[:])
	return l
}

// canonical makes text that looks the same compare the same, however an editor
// spelt its accents and spaces. RFC 8265 asks this of passwords.
func canonical(text []byte) []byte {
	if !utf8.Valid(text) {
		return text
	}
	return norm.NFC.Bytes(bytes.Map(func(r rune) rune {
		if unicode.Is(unicode.Zs, r) {
			return ' '
		}
		return r
	}, text))
}

// LoadPasswords reads the file, which must hold at least one login. With realms,
// a user@host line also admits plain user: SASL adds the host to the name that a
// client gives, so its password files are written that way.
func LoadPasswords(path string, realms bool) (*Passwords, error) {
	p := &Passwords{path: path, realms: realms}
	if err := p.Reload(); err != nil {
		return nil, err
	}
	return p, nil
}

// Reload reads the file again.
func (p *Passwords) Reload() error {
	text, err := readText(p.path)
	if err != nil {
		return fmt.Errorf("password file: %w", err)
	}
	file, err := parsePasswords(text, p.realms)
	if err != nil {
		return fmt.Errorf("password file %s: %w", p.path, err)
	}
	p.current.Store(file)
	return nil
}

// Doubts describes the lines that probably do not mean what they say.
func (p *Passwords) Doubts() []string { return p.current.Load().doubts }

// Check reports whether the login is in the file. It compares against every
// line, so its time tells neither whether the user exists nor what matched.
func (p *Passwords) Check(user, password []byte) bool {
	given, found := newLogin(user, password), 0
	for _, known := range p.current.Load().logins {
		found |= subtle.ConstantTimeCompare(given[:], known[:])
	}
	return found == 1
}

func parsePasswords(text []byte, realms bool) (*passwordFile, error) {
	file, number := new(passwordFile), 0
	for line := range bytes.SplitSeq(text, []byte("\n")) {
		number++
		line = bytes.TrimSpace(line)
		if len(line) == 0 || line[0] == '#' {
			continue
		}
		user, password, err := parseLogin(line)
		if err != nil {
			return nil, fmt.Errorf("line %d %w", number, err)
		}
		file.logins = append(file.logins, newLogin(user, password))
		if at := bytes.LastIndexByte(user, '@'); realms && at > 0 {
			file.logins = append(file.logins, newLogin(user[:at], password))
		}
		if doubt := doubtAbout(line, user, password); doubt != "" {
			file.doubts = append(file.doubts, fmt.Sprintf("line %d %s", number, doubt))
		}
	}
	if len(file.logins) == 0 {
		return nil, errors.New("it is empty of logins: add a user:password line")
	}
	return file, nil
}

func parseLogin(line []byte) (user, password []byte, err error) {
	user, password, found := bytes.Cut(line, []byte(":"))
	user, password = bytes.TrimSpace(user), bytes.TrimSpace(password)
	switch {
	case !utf8.Valid(line) || bytes.IndexByte(line, 0) >= 0:
		err = errors.New("is not UTF-8 text: save the file as UTF-8")
	case !found || len(user) == 0 || len(password) == 0:
		err = errors.New("is not of the form user:password")
	case bytes.ContainsFunc(user, unicode.IsSpace):
		err = errors.New("has a space in the user name: remove it")
	case bytes.ContainsFunc(user, unicode.IsControl) || bytes.ContainsFunc(password, unicode.IsControl):
		err = errors.New("holds a control character: remove it")
	}
	return user, password, err
}

var (
	// The forms of crypt, htpasswd, LDAP, Django and the checksum programs.
	hashed    = regexp.MustCompile(`^(\$[\w-]{1,16}\$.*\$.|\{[A-Z][\w.-]+\}.|pbkdf2\w*[$:]|([[:xdigit:]]{32}|[[:xdigit:]]{40}|[[:xdigit:]]{64}|[[:xdigit:]]{128})(\s+-)?$)`)
	quoted    = regexp.MustCompile("^[\"'`“”‘’„«].*[\"'`“”‘’»][,;]?$")
	commented = regexp.MustCompile(`\s(#|//|;)`)
	invisible = regexp.MustCompile(`\p{Cf}`)
)

// doubtAbout refuses nothing, because any of these can be a real password.
func doubtAbout(line, user, password []byte) string {
	switch {
	case hashed.Match(password):
		return "looks like a hash, and clients would have to send the hash itself: write the password in the clear"
	case quoted.Match(line) || quoted.Match(user) || quoted.Match(password):
		return "is quoted, and the quotes count as part of the login: remove them"
	case commented.Match(canonical(line)):
		return "seems to end in a comment, which counts as part of the password: move it to a line of its own"
	case invisible.Match(line):
		return "holds an invisible character, which counts as part of the login: type the line again"
	}
	return ""
}
