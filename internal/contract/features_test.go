package contract

import (
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"testing"
)

func featuresOf(t *testing.T, source string) []string {
	t.Helper()
	files := token.NewFileSet()
	file, err := parser.ParseFile(files, "p.go", "package p;"+source, 0)
	if err != nil {
		t.Fatal(err)
	}
	pkg, err := new(types.Config).Check("p", files, []*ast.File{file}, nil)
	if err != nil {
		t.Fatal(err)
	}
	return features(pkg)
}

func TestIncompatibleChangesAreCaught(t *testing.T) {
	for _, change := range []struct {
		from, to string
		breaks   bool
	}{
		{"func F(a int)", "func F(b int)", false},
		{"type T struct{ A int }", "type T struct{ A, B, c int }; func (T) M() {}", false},
		{"func F(a int)", "func F(a int64)", true},
		{"func F(a int)", "func F(a, b int)", true},
		{"func F()", "func f()", true},
		{"const C = 1", "const C = 2", true},
		{"type T struct{ A int }", "type T struct{ B int }", true},
		{"type I interface{ M() }", "type I interface{ M(); N() }", true},
		{"type T int; func (T) M() {}", "type T int; func (*T) M() {}", true},
	} {
		if lost := missing(featuresOf(t, change.from), featuresOf(t, change.to)); (len(lost) > 0) != change.breaks {
			t.Errorf("%s to %s loses %q", change.from, change.to, lost)
		}
	}
}
