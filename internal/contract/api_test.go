package contract

import (
	"flag"
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
)

var record = flag.Bool("record", false, "add new exported names to the API baseline")

const baseline = "testdata/api.txt"

// features lists what an outside program can rely on, a fact per line. A change
// is compatible exactly when it keeps every line, so an interface is one line,
// a constant includes its value, and parameters have no names.
func features(pkg *types.Package) (lines []string) {
	qualifier := func(p *types.Package) string {
		if p == pkg {
			return ""
		}
		return p.Name()
	}
	parameterName := regexp.MustCompile(`([(,] ?)\w+ ([^,) ])`)
	text := func(t types.Type) string {
		return parameterName.ReplaceAllString(types.TypeString(t, qualifier), "$1$2")
	}
	add := func(words ...string) { lines = append(lines, pkg.Name()+": "+strings.Join(words, " ")) }
	for _, name := range pkg.Scope().Names() {
		if !token.IsExported(name) {
			continue
		}
		switch o := pkg.Scope().Lookup(name).(type) {
		case *types.Const:
			add("const", name, text(o.Type()), "=", o.Val().ExactString())
		case *types.Var:
			add("var", name, text(o.Type()))
		case *types.Func:
			add("func", name, text(o.Type()))
		case *types.TypeName:
			s, isStruct := o.Type().Underlying().(*types.Struct)
			if !isStruct {
				add("type", name, text(o.Type().Underlying()))
			} else {
				add("type", name, "struct")
				for f := range s.Fields() {
					if f.Exported() {
						add("field", name+"."+f.Name(), text(f.Type()))
					}
				}
			}
			for m := range types.NewMethodSet(types.NewPointer(o.Type())).Methods() {
				if f := m.Obj().(*types.Func); f.Exported() {
					add("method", "("+text(f.Signature().Recv().Type())+")", f.Name(), text(m.Type()))
				}
			}
		}
	}
	return lines
}

func currentAPI(t *testing.T) (lines []string) {
	exports := map[string]string{}
	var public []string
	for _, line := range goCommand(t, "list", "-export", "-deps", "-f", "{{.Name}} {{.ImportPath}} {{.Export}}", "./...") {
		fields := strings.SplitN(line, " ", 3)
		exports[fields[1]] = fields[2]
		if strings.HasPrefix(fields[1], module) && fields[0] != "main" && !strings.Contains(fields[1], "/internal") && fields[1] != module+"/deploy" {
			public = append(public, fields[1])
		}
	}
	packages := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(exports[path]) })
	for _, path := range public {
		pkg, err := packages.Import(path)
		if err != nil {
			t.Fatal(err)
		}
		lines = append(lines, features(pkg)...)
	}
	slices.Sort(lines)
	return lines
}

func missing(want, have []string) []string {
	return slices.DeleteFunc(slices.Clone(want), func(line string) bool { return line == "" || slices.Contains(have, line) })
}

func TestTheAPIKeepsItsPromises(t *testing.T) {
	recorded, err := os.ReadFile(baseline)
	if err != nil {
		t.Fatal(err)
	}
	promised, current := strings.Split(string(recorded), "\n"), currentAPI(t)
	for _, line := range missing(promised, current) {
		t.Errorf("incompatible change; this was promised: %s", line)
	}
	if *record && !t.Failed() {
		if err := os.WriteFile(baseline, fmt.Appendln(nil, strings.Join(current, "\n")), 0o644); err != nil {
			t.Fatal(err)
		}
		return
	}
	for _, line := range missing(current, promised) {
		t.Errorf("new; if it is meant to last, run `go test ./internal/contract -record`: %s", line)
	}
}
