package contract

import (
	"go/ast"
	"go/parser"
	"go/token"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// bareFields lists the exported fields of exported structs that have no comment,
// either above or beside them.
func bareFields(file *ast.File) (bare []string) {
	for _, decl := range file.Decls {
		group, ok := decl.(*ast.GenDecl)
		if !ok || group.Tok != token.TYPE {
			continue
		}
		for _, spec := range group.Specs {
			if typ := spec.(*ast.TypeSpec); typ.Name.IsExported() {
				bare = append(bare, bareFieldsOf(typ.Name.Name, typ.Type)...)
			}
		}
	}
	return bare
}

func bareFieldsOf(owner string, typ ast.Expr) (bare []string) {
	ast.Inspect(typ, func(n ast.Node) bool {
		s, ok := n.(*ast.StructType)
		if !ok {
			return true
		}
		for _, field := range s.Fields.List {
			for _, name := range namesOf(field) {
				if !name.IsExported() {
					continue
				}
				if field.Doc.Text()+field.Comment.Text() == "" {
					bare = append(bare, owner+"."+name.Name)
				}
				bare = append(bare, bareFieldsOf(owner+"."+name.Name, field.Type)...)
			}
		}
		return false
	})
	return bare
}

// namesOf gives an embedded field the name of its type.
func namesOf(field *ast.Field) []*ast.Ident {
	for typ := field.Type; field.Names == nil; {
		switch t := typ.(type) {
		case *ast.StarExpr:
			typ = t.X
		case *ast.IndexExpr:
			typ = t.X
		case *ast.IndexListExpr:
			typ = t.X
		case *ast.SelectorExpr:
			typ = t.Sel
		default:
			return []*ast.Ident{t.(*ast.Ident)}
		}
	}
	return field.Names
}

func TestEveryExportedFieldHasAComment(t *testing.T) {
	for _, pkg := range []string{"hetm", "devices", "dispatch", "cache", "server", "metrics"} {
		paths, err := filepath.Glob(filepath.Join("../..", pkg, "*.go"))
		if err != nil || len(paths) == 0 {
			t.Fatalf("package %s has %d files: %v", pkg, len(paths), err)
		}
		for _, path := range paths {
			if strings.HasSuffix(path, "_test.go") {
				continue
			}
			file, err := parser.ParseFile(token.NewFileSet(), path, nil, parser.ParseComments)
			if err != nil {
				t.Fatal(err)
			}
			for _, field := range bareFields(file) {
				t.Errorf("%s/%s: %s has no comment", pkg, filepath.Base(path), field)
			}
		}
	}
}

func TestBareFieldsAreCaught(t *testing.T) {
	const source = `package p

// T's own comment does not do for its fields.
type T struct {
	// Above has one.
	Above int
	Neighbour int
	Beside, Both int // these have one
	First, Second int
	Directive int //nolint:unused
	*q.Embedded
	Nested []struct{ Inner int } // this has one
	hidden struct{ Inner int }
}

type hidden struct{ Field int }`
	file, err := parser.ParseFile(token.NewFileSet(), "p.go", source, parser.ParseComments)
	if err != nil {
		t.Fatal(err)
	}
	want := []string{"T.Neighbour", "T.First", "T.Second", "T.Directive", "T.Embedded", "T.Nested.Inner"}
	if got := bareFields(file); !slices.Equal(got, want) {
		t.Errorf("found %q, not %q", got, want)
	}
}
