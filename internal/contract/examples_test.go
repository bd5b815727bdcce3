package contract

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

var goBlock = regexp.MustCompile("(?s)```go\n(.*?)```")

// unrun returns the Go examples of a page that are in none of the sources.
func unrun(page string, sources []string) (blocks []string) {
	squeeze := func(code string) string { return strings.Join(strings.Fields(code), " ") }
	for _, match := range goBlock.FindAllStringSubmatch(page, -1) {
		if !slices.ContainsFunc(sources, func(source string) bool { return strings.Contains(squeeze(source), squeeze(match[1])) }) {
			blocks = append(blocks, match[1])
		}
	}
	return blocks
}

// The examples that go test runs have their output checked, so a page's code cannot rot.
func TestTheManualsGoCodeIsRun(t *testing.T) {
	pages, sources := map[string]string{}, []string{}
	err := filepath.WalkDir("../..", func(path string, _ fs.DirEntry, err error) error {
		isPage := strings.HasSuffix(path, ".md")
		if err != nil || !isPage && filepath.Base(path) != "example_test.go" {
			return err
		}
		text, err := os.ReadFile(path)
		if isPage {
			pages[path] = string(text)
		} else {
			sources = append(sources, string(text))
		}
		return err
	})
	if err != nil || len(pages) == 0 {
		t.Fatalf("%d pages: %v", len(pages), err)
	}
	for path, page := range pages {
		for _, block := range unrun(page, sources) {
			t.Errorf("%s has code that no example_test.go runs:\n%s", path, block)
		}
	}
	if len(unrun("```go\nc.Set(\"never\", \"written\")\n```", sources)) != 1 {
		t.Error("code that is run nowhere went unnoticed")
	}
}
