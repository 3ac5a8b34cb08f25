package exporters

import (
	"fmt"
	"log/slog"
	"net/url"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
)

// env is the environment while Setup runs.
//
// The SDK and its exporters read some fifty variables themselves, and each
// stumbles over the quotes and carriage returns that env files leave. So the
// values are cleaned in place, where all of them look, and put back afterwards.
type env struct {
	restore []func()
}

var envMu sync.Mutex

func withCleanEnv(fn func(*env) error) error {
	envMu.Lock()
	defer envMu.Unlock()
	e := &env{}
	defer func() {
		for _, restore := range slices.Backward(e.restore) {
			restore()
		}
	}()
	for _, pair := range os.Environ() {
		if name, value, _ := strings.Cut(pair, "="); strings.HasPrefix(name, "OTEL_") {
			e.set(name, cleanValue(value))
		}
	}
	return fn(e)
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

func (e *env) positive(name string, fallback int) int {
	v := os.Getenv(name)
	if v == "" {
		return fallback
	}
	n, err := strconv.Atoi(v)
	if err != nil || n < 1 || n > 1<<24 {
		e.ignore(name, "a whole number from 1 to 16777216")
		return fallback
	}
	return n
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

const otlpPrefix = "OTEL_EXPORTER_OTLP_"

func hasEndpoint(signal string) bool {
	return os.Getenv(otlpPrefix+"ENDPOINT") != "" || os.Getenv(otlpPrefix+signal+"_ENDPOINT") != ""
}

// destination is where one signal goes over OTLP.
type destination struct {
	protocol, endpoint string
}

func (d destination) grpc() bool { return d.protocol == "grpc" }

// otlp checks the signal's variables, and leaves them as its exporter wants them.
func (e *env) otlp(signal string) (destination, error) {
	d := destination{protocol: "http/protobuf"}
	for _, prefix := range []string{otlpPrefix, otlpPrefix + signal + "_"} {
		if p := e.choice(prefix+"PROTOCOL", "grpc", "http/protobuf", "http/json"); p != "" {
			d.protocol = p
		}
		e.boolean(prefix + "INSECURE")
	}
	port := "4318"
	if d.grpc() {
		port = "4317"
	}
	if !hasEndpoint(signal) {
		// The specification's default. The Go exporters' own is TLS, which a
		// local Jaeger does not speak.
		local := "http://localhost:" + port
		if !d.grpc() {
			local += "/v1/" + strings.ToLower(signal)
		}
		e.set(otlpPrefix+signal+"_ENDPOINT", local)
	}
	for _, name := range []string{otlpPrefix + "ENDPOINT", otlpPrefix + signal + "_ENDPOINT"} {
		v := os.Getenv(name)
		if v == "" {
			continue
		}
		u, err := parseEndpoint(v, d.grpc())
		if err != nil {
			return d, fmt.Errorf("stageline: %s %w, such as http://jaeger:%s", name, err, port)
		}
		e.set(name, u.String())
		d.endpoint = u.Redacted()
	}
	return d, nil
}

func parseEndpoint(v string, grpc bool) (*url.URL, error) {
	shown := v[strings.LastIndexByte(v, '@')+1:] // without a password
	u, err := url.Parse(v)
	if err == nil && grpc && (u.Scheme == "unix" || u.Scheme == "unix-abstract") {
		return u, nil
	}
	if !strings.Contains(v, "://") {
		return nil, fmt.Errorf("is %q, which has no scheme; write %q, or any URL", shown, "http://"+shown)
	}
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" {
		return nil, fmt.Errorf("is %q; write an http or https URL with a host", shown)
	}
	u.Path, u.RawPath = strings.TrimRight(u.Path, "/"), strings.TrimRight(u.RawPath, "/")
	return u, nil
}
