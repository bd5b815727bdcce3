package credentials

import (
	"bytes"
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"fmt"
	"sync/atomic"
	"unicode"
	"unicode/utf8"
)

// Passwords holds the logins of a file of user:password lines.
type Passwords struct {
	path   string
	logins atomic.Pointer[[]login]
}

// login is a pair of digests, so that comparing takes no longer for a longer secret.
type login [2 * sha256.Size]byte

func newLogin(user, password []byte) (l login) {
	u, p := sha256.Sum256(user), sha256.Sum256(password)
	copy(l[:], u[:])
	copy(l[sha256.Size:], p[:])
	return l
}

// LoadPasswords reads the file, which must hold at least one login.
func LoadPasswords(path string) (*Passwords, error) {
	p := &Passwords{path: path}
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
	logins, err := parseLogins(text)
	if err != nil {
		return fmt.Errorf("password file %s: %w", p.path, err)
	}
	p.logins.Store(&logins)
	return nil
}

// Check reports whether the login is in the file. It compares against every
// line, so its time tells neither whether the user exists nor what matched.
func (p *Passwords) Check(user, password []byte) bool {
	given, found := newLogin(user, password), 0
	for _, known := range *p.logins.Load() {
		found |= subtle.ConstantTimeCompare(given[:], known[:])
	}
	return found == 1
}

func parseLogins(text []byte) ([]login, error) {
	var logins []login
	number := 0
	for line := range bytes.SplitSeq(text, []byte("\n")) {
		number++
		line = bytes.TrimSpace(line)
		if len(line) == 0 || line[0] == '#' {
			continue
		}
		l, err := parseLogin(line)
		if err != nil {
			return nil, fmt.Errorf("line %d %w", number, err)
		}
		logins = append(logins, l)
	}
	if len(logins) == 0 {
		return nil, errors.New("it is empty of logins: add a user:password line")
	}
	return logins, nil
}

func parseLogin(line []byte) (login, error) {
	user, password, found := bytes.Cut(line, []byte(":"))
	user, password = bytes.TrimSpace(user), bytes.TrimSpace(password)
	switch {
	case !utf8.Valid(line) || bytes.IndexByte(line, 0) >= 0:
		return login{}, errors.New("is not UTF-8 text: save the file as UTF-8")
	case !found || len(user) == 0 || len(password) == 0:
		return login{}, errors.New("is not of the form user:password")
	case bytes.ContainsFunc(user, unicode.IsSpace):
		return login{}, errors.New("has a space in the user name: remove it")
	case bytes.ContainsFunc(user, unicode.IsControl) || bytes.ContainsFunc(password, unicode.IsControl):
		return login{}, errors.New("holds a control character: remove it")
	}
	return newLogin(user, password), nil
}
