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
		"decomposed":       strings.ReplaceAll(plain, "ä", "a\u0308"),
		"no-break space":   strings.ReplaceAll(plain, " ", "\u00a0"),
		"comments":         "\n#eve:gone\n \t\n  " + plain + "\n",
	} {
		p, err := LoadPasswords(write(t, content), false)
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
		_, err := LoadPasswords(write(t, content), false)
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "s3cret") {
			t.Errorf("%q: got %v, want %q", content, err, want)
		}
	}
	for _, path := range []string{t.TempDir(), filepath.Join(t.TempDir(), "missing"), write(t, strings.Repeat("a:b\n", maxFileSize))} {
		if _, err := LoadPasswords(path, false); err == nil || !strings.Contains(err.Error(), path) {
			t.Errorf("%s: %v", path, err)
		}
	}
}

func TestSASLFilesNameTheHost(t *testing.T) {
	path := write(t, "ann@cache-0:s3cret\n@odd:pw\n")
	for _, realms := range []bool{true, false} {
		p, err := LoadPasswords(path, realms)
		if err != nil {
			t.Fatal(err)
		}
		for pair, want := range map[[2]string]bool{
			{"ann", "s3cret"}: realms, {"ann@cache-0", "s3cret"}: true, {"ann@other", "s3cret"}: false, {"ann", "pw"}: false, {"", "pw"}: false,
		} {
			if got := p.Check([]byte(pair[0]), []byte(pair[1])); got != want {
				t.Errorf("realms %v: Check(%q) = %v", realms, pair, got)
			}
		}
	}
}

func TestDoubtfulLinesAreNamedAndStillMeanWhatTheySay(t *testing.T) {
	for line, want := range map[string]string{
		"ann:$2y$10$s3cretsaltandhash": "hash", "ann:$apr1$salt$s3cret": "hash", "ann:$6$salt$s3cret:19000:0:99999:7:::": "hash",
		"ann:{SHA}s3cret=": "hash", "ann:" + strings.Repeat("5e", 32): "hash", "ann:pbkdf2_sha256$1$s3cret": "hash",
		`ann:"s3cret"`: "quoted", `ann:'s3cret'`: "quoted", `"ann:s3cret"`: "quoted", `"ann":s3cret`: "quoted", "ann:“s3cret”": "quoted",
		"ann:s3cret # staging": "comment", "ann:s3cret\u00a0x // old": "comment", "ann:s3cret\u200b": "invisible",
		"ann:s3cret#1": "", "ann:$s3cret$": "", "ann:it's s3cret": "", `ann:"s3cret`: "", "ann:cafe1234": "",
	} {
		p, err := LoadPasswords(write(t, "# logins\n"+line), false)
		if err != nil {
			t.Fatal(err)
		}
		doubts := strings.Join(p.Doubts(), "\n")
		if (want == "") != (doubts == "") || !strings.Contains(doubts, want) || want != "" && !strings.HasPrefix(doubts, "line 2 ") || strings.Contains(doubts, "s3cret") {
			t.Errorf("%s: doubts %q, want %q", line, doubts, want)
		}
		if user, password, _ := strings.Cut(line, ":"); !p.Check([]byte(user), []byte(password)) {
			t.Errorf("%s is not taken as written", line)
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
		file, err := parsePasswords(text, false)
		if err != nil {
			return
		}
		var p Passwords
		p.current.Store(file)
		logins := file.logins
		if len(logins) == 0 || len(logins) > bytes.Count(text, []byte(":")) || p.Check(nil, nil) {
			t.Fatalf("%q gave %d logins", text, len(logins))
		}
	})
}
