package release_test

import (
	"flag"
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/stageline/stageline/internal/testkit"
)

var update = flag.Bool("update", false, "add new names to docs/surface.txt; it never removes one")

const heading = "# Every public name. A line may be added (make surface), and never changed or removed."

func TestSurface(t *testing.T) {
	now := append(goAPI(t), telemetry(t)...)
	slices.Sort(now)
	now = slices.Compact(now)

	file := filepath.Join(testkit.Root(), "docs", "surface.txt")
	data, err := os.ReadFile(file)
	require.NoError(t, err)
	promised := strings.Split(strings.TrimSpace(string(data)), "\n")[1:]
	require.Empty(t, without(promised, now), "these were promised to users, and are gone or have changed")
	if *update {
		require.NoError(t, os.WriteFile(file, []byte(heading+"\n"+strings.Join(now, "\n")+"\n"), 0o600))
		return
	}
	assert.Empty(t, without(now, promised), "these are new; if they are meant to be promises, run make surface")
}

func without(all, some []string) []string {
	return slices.DeleteFunc(slices.Clone(all), func(line string) bool { return slices.Contains(some, line) })
}

// files lists the checkout's files whose names end in suffix, relative to its top.
func files(t *testing.T, suffix string) (names []string) {
	require.NoError(t, fs.WalkDir(os.DirFS(testkit.Root()), ".", func(name string, d fs.DirEntry, err error) error {
		if err == nil && d.IsDir() && name != "." && strings.HasPrefix(d.Name(), ".") {
			return fs.SkipDir
		}
		if strings.HasSuffix(name, suffix) {
			names = append(names, name)
		}
		return err
	}))
	return names
}

func goAPI(t *testing.T) (lines []string) {
	for _, name := range files(t, ".go") {
		top, _, _ := strings.Cut(name, "/")
		if slices.Contains([]string{"examples", "test", "tools", "dashboards"}, top) || strings.Contains(name, "internal/") || strings.HasSuffix(name, "_test.go") {
			continue
		}
		file, err := parser.ParseFile(token.NewFileSet(), filepath.Join(testkit.Root(), name), nil, 0)
		require.NoError(t, err)
		for _, decl := range file.Decls {
			for _, line := range declared(decl) {
				lines = append(lines, fmt.Sprint("go ", filepath.ToSlash(filepath.Dir(name)), ": ", line))
			}
		}
	}
	return lines
}

func declared(decl ast.Decl) (lines []string) {
	if f, ok := decl.(*ast.FuncDecl); ok {
		receiver := typesOf(f.Recv, "(", ") ")
		if f.Name.IsExported() && (f.Recv == nil || ast.IsExported(strings.TrimLeft(receiver, "(*"))) {
			lines = append(lines, "func "+receiver+f.Name.Name+signature(f.Type))
		}
		return lines
	}
	group := decl.(*ast.GenDecl)
	for i, spec := range group.Specs {
		switch s := spec.(type) {
		case *ast.ValueSpec:
			if line := group.Tok.String() + " " + s.Names[0].Name; s.Names[0].IsExported() {
				lines = append(lines, line+valueOf(group.Tok, s, i))
			}
		case *ast.TypeSpec:
			if s.Name.IsExported() {
				lines = append(lines, members(s)...)
			}
		}
	}
	return lines
}

func valueOf(kind token.Token, s *ast.ValueSpec, position int) (text string) {
	if s.Type != nil {
		text = " " + types.ExprString(s.Type)
	}
	switch {
	case kind == token.VAR:
		return text
	case len(s.Values) == 0:
		return fmt.Sprint(" = ", position) // iota
	}
	return text + " = " + types.ExprString(s.Values[0])
}

func members(s *ast.TypeSpec) []string {
	name := "type " + s.Name.Name + typesOf(s.TypeParams, "[", "]")
	switch typ := s.Type.(type) {
	case *ast.StructType:
		lines := []string{name + " struct"}
		for _, field := range typ.Fields.List {
			kind := types.ExprString(field.Type)
			if len(field.Names) == 0 && ast.IsExported(kind) {
				lines = append(lines, name+" struct, embedded "+kind)
			}
			for _, n := range field.Names {
				if n.IsExported() {
					lines = append(lines, name+" struct, "+n.Name+" "+kind)
				}
			}
		}
		return lines
	case *ast.FuncType:
		if strings.HasSuffix(s.Name.Name, "Option") {
			return []string{name + " (opaque)"}
		}
	}
	// An interface is one line, since a new method is a break too.
	return []string{name + " " + types.ExprString(s.Type)}
}

func signature(f *ast.FuncType) string {
	return typesOf(f.TypeParams, "[", "]") + "(" + typesOf(f.Params, "", "") + ")" + typesOf(f.Results, " (", ")")
}

// typesOf leaves the names out, which callers do not depend on.
func typesOf(list *ast.FieldList, before, after string) string {
	if list.NumFields() == 0 {
		return ""
	}
	var all []string
	for _, field := range list.List {
		all = append(all, slices.Repeat([]string{types.ExprString(field.Type)}, max(1, len(field.Names)))...)
	}
	return before + strings.Join(all, ", ") + after
}
