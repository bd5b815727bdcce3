package credentials

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
)

func write(t *testing.T, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestPasswordFileAsEditorsSaveIt(t *testing.T) {
	const plain = "ann:s3cret\nbob:pä:ss word\n"
	utf16 := func(order unicode.Endianness) string {
		s, _ := unicode.UTF16(order, unicode.UseBOM).NewEncoder().String(strings.ReplaceAll(plain, "\n", "\r\n"))
		return s
	}
	for name, content := range map[string]string{
		"plain":            plain,
		"no final newline": strings.TrimSpace(plain),
		"CRLF":             strings.ReplaceAll(plain, "\n", "\r\n"),
		"CR":               strings.ReplaceAll(plain, "\n", "\r"),
		"BOM":              "\ufeff" + plain,
		"joined BOMs":      "\ufeffann:s3cret\n\ufeffbob:pä:ss word\n",
		"UTF-16LE":         utf16(unicode.LittleEndian),
		"UTF-16BE":         utf16(unicode.BigEndian),
		"padded":           "ann :\ts3cret \nbob: pä:ss word\t\r\n",
		"comments":         "\n#eve:gone\n \t\n  " + plain + "\n",
	} {
		p, err := LoadPasswords(write(t, content))
		if err != nil {
			t.Errorf("%s: %v", name, err)
			continue
		}
		for pair, want := range map[[2]string]bool{
			{"ann", "s3cret"}: true, {"bob", "pä:ss word"}: true,
			{"ann", "s3cre"}: false, {"ann", "pä:ss word"}: false, {"anns", "3cret"}: false,
			{"bob:pä", "ss word"}: false, {"#eve", "gone"}: false, {"eve", "gone"}: false, {"", ""}: false,
		} {
			if got := p.Check([]byte(pair[0]), []byte(pair[1])); got != want {
				t.Errorf("%s: Check(%q) = %v", name, pair, got)
			}
		}
	}
}

func TestBadPasswordFileNamesTheLineButNoSecret(t *testing.T) {
	for content, want := range map[string]string{
		"":                   "empty",
		"\ufeff\r\n# none\n": "empty",
		"a:b\ns3cret\n":      "line 2 is not of the form",
		":s3cret":            "line 1 is not of the form",
		"ann:":               "line 1 is not of the form",
		"a n:s3cret":         "space in the user name",
		"ann:s3cret\xe4":     "not UTF-8",
		"a\x00:\x00b\x00":    "not UTF-8",
		"ann:s3cret\x1a":     "control character",
	} {
		_, err := LoadPasswords(write(t, content))
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "s3cret") {
			t.Errorf("%q: got %v, want %q", content, err, want)
		}
	}
	for _, path := range []string{t.TempDir(), filepath.Join(t.TempDir(), "missing"), write(t, strings.Repeat("a:b\n", maxFileSize))} {
		if _, err := LoadPasswords(path); err == nil || !strings.Contains(err.Error(), path) {
			t.Errorf("%s: %v", path, err)
		}
	}
}

func FuzzPasswordFile(f *testing.F) {
	f.Add([]byte("\ufeffann:s3cret\r\n#x\nbob:a:b"))
	f.Add([]byte("\xff\xfea\x00:\x00b\x00"))
	f.Fuzz(func(t *testing.T, raw []byte) {
		text, err := normalise(raw)
		if err != nil {
			return
		}
		logins, err := parseLogins(text)
		if err != nil {
			return
		}
		var p Passwords
		p.logins.Store(&logins)
		if len(logins) == 0 || len(logins) > bytes.Count(text, []byte(":")) || p.Check(nil, nil) {
			t.Fatalf("%q gave %d logins", text, len(logins))
		}
	})
}
