package exporters

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"math"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"
)

// env is the environment while Setup runs.
//
// The SDK reads some variables itself, and does not strip the quotes and carriage
// returns that env files leave. So the values are cleaned in the environment, and
// the old ones are put back afterwards.
type env struct {
	restore []func()
	warned  []string
}

var envMu sync.Mutex

func withCleanEnv(fn func(*env) error) error {
	envMu.Lock()
	defer envMu.Unlock()
	e := &env{}
	defer e.undo()
	for _, pair := range os.Environ() {
		if name, value, _ := strings.Cut(pair, "="); strings.HasPrefix(name, "OTEL_") {
			e.set(name, cleanValue(value))
		}
	}
	return fn(e)
}

func (e *env) undo() {
	for _, restore := range slices.Backward(e.restore) {
		restore()
	}
}

// withoutOTLPVariables is for building an OTLP client, which is told everything
// in options. It would read the variables again, and log those that are not in use.
func withoutOTLPVariables(fn func()) {
	e := &env{}
	defer e.undo()
	for _, pair := range os.Environ() {
		if name, _, _ := strings.Cut(pair, "="); strings.HasPrefix(name, otlpPrefix) {
			e.set(name, "")
		}
	}
	fn()
}

func cleanValue(v string) string {
	for {
		v = strings.TrimSpace(v)
		last := len(v) - 1
		if last < 1 || v[0] != v[last] || v[0] != '"' && v[0] != '\'' {
			return v
		}
		v = v[1:last]
	}
}

// set treats empty as unset, as the specification does.
func (e *env) set(name, value string) {
	old, had := os.LookupEnv(name)
	if old == value && had == (value != "") {
		return
	}
	put := func(value string, present bool) {
		// These fail only for a NUL, which no value from the environment has.
		if present {
			_ = os.Setenv(name, value)
		} else {
			_ = os.Unsetenv(name)
		}
	}
	e.restore = append(e.restore, func() { put(old, had) })
	put(value, value != "")
}

// ignore is what the specification asks for a value that it does not know.
func (e *env) ignore(name, want string) {
	slog.Warn("stageline: ignoring an environment variable", "name", name, "value", os.Getenv(name), "want", want)
	e.set(name, "")
}

// ignoreFile does not log the value, which may be a key in the place of its file's name.
func (e *env) ignoreFile(name string, err error) {
	if onFile, ok := errors.AsType[*fs.PathError](err); ok {
		err = onFile.Err
	}
	slog.Warn("stageline: ignoring an environment variable", "name", name, "error", err, "want", "the name of a file in PEM")
	e.set(name, "")
}

// warn logs without the variable's value, and once although two signals read it.
func (e *env) warn(message, name string) {
	if !slices.Contains(e.warned, message+name) {
		e.warned = append(e.warned, message+name)
		slog.Warn(message, "name", name)
	}
}

func (e *env) choice(name string, choices ...string) string {
	v := strings.ToLower(os.Getenv(name))
	if v != "" && !slices.Contains(choices, v) {
		e.ignore(name, strings.Join(choices, ", "))
		return ""
	}
	e.set(name, v)
	return v
}

func (e *env) boolean(name string) bool { return e.choice(name, "true", "false") == "true" }

// number returns a whole number from least to the largest that the specification allows.
func (e *env) number(name, unit string, least, fallback int) int {
	v := os.Getenv(name)
	if v == "" {
		return fallback
	}
	n, err := strconv.Atoi(v)
	if err != nil || n < least || n > math.MaxInt32 {
		e.ignore(name, fmt.Sprintf("a whole number of %s, at least %d", unit, least))
		return fallback
	}
	return n
}

func (e *env) milliseconds(name string, least int, fallback time.Duration) time.Duration {
	return time.Duration(e.number(name, "milliseconds", least, int(fallback.Milliseconds()))) * time.Millisecond
}

// warnOfUnsupported names the standard variables whose setting would have no effect.
func (e *env) warnOfUnsupported() {
	const useOTLP = "stageline: ignoring an environment variable, since spans are sent only over OTLP; set OTEL_EXPORTER_OTLP_ENDPOINT"
	const useVariables = "stageline: ignoring an environment variable, since no configuration file is read"
	for _, v := range []struct{ name, message string }{
		{"OTEL_EXPORTER_JAEGER_ENDPOINT", useOTLP}, {"OTEL_EXPORTER_JAEGER_AGENT_HOST", useOTLP}, {"OTEL_EXPORTER_ZIPKIN_ENDPOINT", useOTLP},
		{"OTEL_CONFIG_FILE", useVariables}, {"OTEL_EXPERIMENTAL_CONFIG_FILE", useVariables},
	} {
		if os.Getenv(v.name) != "" {
			e.warn(v.message, v.name)
		}
	}
}

// list returns the known entries of a comma list.
func (e *env) list(name string, known func(string) bool, want string) []string {
	var list []string
	for v := range strings.SplitSeq(strings.ToLower(os.Getenv(name)), ",") {
		switch v = cleanValue(v); {
		case v == "" || slices.Contains(list, v):
		case known(v):
			list = append(list, v)
		default:
			slog.Warn("stageline: ignoring an entry of an environment variable", "name", name, "entry", v, "want", want)
		}
	}
	return list
}

// exporters returns what OTEL_<signal>_EXPORTER asks for, and whether it asks at all.
func (e *env) exporters(signal string, known ...string) (names []string, set bool) {
	known = append(known, "otlp", "console", "none")
	names = e.list("OTEL_"+signal+"_EXPORTER", func(v string) bool { return slices.Contains(known, v) }, strings.Join(known, ", "))
	if slices.Contains(names, "none") {
		return nil, true
	}
	return names, len(names) > 0
}
