package stacks

import (
	"path"
	"regexp"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"sync"

	"github.com/stageline/stageline/internal/evidence"
)

const ownModule = "github.com/stageline/stageline"

// application lists the import paths beneath which the program's own code lies.
// Package main is always its own.
type application []string

// mainModules returns the modules that were built from a working copy. There are
// several in a workspace, and `go run main.go` lists the main one as a dependency.
func mainModules() (modules application) {
	info, ok := debug.ReadBuildInfo()
	if !ok {
		return nil
	}
	if info.Main.Path != "" {
		modules = append(modules, info.Main.Path)
	}
	for _, dep := range info.Deps {
		if dep.Version == "(devel)" && dep.Replace == nil {
			modules = append(modules, dep.Path)
		}
	}
	return modules
}

// originOf goes by the file too. Where the compiler inlines a library's function, such
// as http.StripPrefix or sync.OnceValue, it names the closures in it after the caller.
func (app application) originOf(function, file string) evidence.Origin {
	origin := app.originOfPackage(packageOf(function))
	if origin != evidence.Application || !strings.Contains(function, ".func") {
		return origin
	}
	own := slices.Concat(app, builtModules())
	if dir, ok := dependencyDir(file); ok {
		if slices.ContainsFunc(own, func(root string) bool { return strings.Contains("/"+dir+"/", "/"+root+"/") }) {
			return origin
		}
		return evidence.Library
	}
	// Under -trimpath the root is empty, and every file is beneath its import path.
	dir, ok := strings.CutPrefix(path.Dir(file), standardRoot())
	first, _, _ := strings.Cut(dir, "/")
	if ok && first != "" && !strings.ContainsAny(first, ".:") && first != "command-line-arguments" && !beneath(dir, own...) {
		return app.originOfPackage(dir)
	}
	return origin
}

var builtModules = sync.OnceValue(mainModules)

// standardRoot returns what precedes the import path in the standard library's file names.
var standardRoot = sync.OnceValue(func() string {
	var pc [1]uintptr
	runtime.Callers(0, pc[:])
	callers, _ := runtime.CallersFrames(pc[:]).Next()
	return strings.TrimSuffix(path.Dir(callers.File), "runtime")
})

var (
	moduleVersion = regexp.MustCompile(`@v\d[^/]*`)
	vendored      = regexp.MustCompile(`/vendor/[^/]+\.[^/]+/`)
	escapedUpper  = regexp.MustCompile(`![a-z]`)
)

// dependencyDir returns a path that ends in the import path of a file in the module
// cache or in a vendor directory.
func dependencyDir(file string) (string, bool) {
	dir := path.Dir(file)
	if at := vendored.FindStringIndex(dir); at != nil {
		return dir[at[0]:], true
	}
	if !moduleVersion.MatchString(dir) {
		return "", false
	}
	return escapedUpper.ReplaceAllStringFunc(moduleVersion.ReplaceAllString(dir, ""), func(s string) string { return strings.ToUpper(s[1:]) }), true
}

func (app application) originOfPackage(pkg string) evidence.Origin {
	pkg, isTest := strings.CutSuffix(pkg, "_test")
	first, _, _ := strings.Cut(pkg, "/")
	switch {
	case beneath(pkg, ownModule) && !isTest && !beneath(pkg, ownModule+"/examples", ownModule+"/test"):
		return evidence.Runtime
	case pkg == "main" || beneath(pkg, app...):
		return evidence.Application
	case strings.Contains(first, "."):
		return evidence.Library
	case pkg == "" || pkg == "time" || beneath(pkg, "runtime", "internal", "sync", "syscall"):
		return evidence.Runtime
	}
	return evidence.Standard
}

// beneath reports whether pkg is one of roots, or lies inside one.
func beneath(pkg string, roots ...string) bool {
	return slices.ContainsFunc(roots, func(root string) bool {
		rest, ok := strings.CutPrefix(pkg, root)
		return ok && (rest == "" || rest[0] == '/')
	})
}

// packageOf returns the import path in a function's name, or "" if it has none.
func packageOf(function string) string {
	last := strings.LastIndexByte(function, '/') + 1
	dot := strings.IndexByte(function[last:], '.')
	if dot < 0 {
		return ""
	}
	// The linker escapes the dots in the last element of a path.
	return strings.ReplaceAll(function[:last+dot], "%2e", ".")
}

// withoutTypeArguments writes a generic function as runtime.Frame does. A profile
// spells out the shapes of its types, which can be very long.
func withoutTypeArguments(function string) string {
	from, to := strings.IndexByte(function, '['), strings.LastIndexByte(function, ']')
	if from < 0 || to < from {
		return function
	}
	return function[:from] + "[...]" + function[to+1:]
}
