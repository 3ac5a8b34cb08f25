package stacks

import (
	"runtime/debug"
	"slices"
	"strings"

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

func (app application) originOf(function string) evidence.Origin {
	pkg, isTest := strings.CutSuffix(packageOf(function), "_test")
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
