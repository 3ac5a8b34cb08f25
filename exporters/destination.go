package exporters

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"regexp"
	"strconv"
	"strings"
	"time"

	"google.golang.org/grpc/resolver"
)

const (
	otlpPrefix = "OTEL_EXPORTER_OTLP_"

	protocolProtobuf = "http/protobuf"
	protocolJSON     = "http/json"
	protocolGRPC     = "grpc"
)

// destination is where one signal goes, and how.
type destination struct {
	protocol string
	url      *url.URL // over HTTP; it has no user
	target   string   // over gRPC
	shown    string   // the endpoint for the log, without user, password or query
	insecure bool
	tls      *tls.Config // nil unless a variable names a file
	headers  map[string]string
	secrets  secrets
	gzip     bool
	timeout  time.Duration // zero is no limit
}

var console = &destination{shown: "standard output", protocol: "console"}

func (d *destination) grpc() bool { return d.protocol == protocolGRPC }

// urlWithoutQuery is what an OTLP client is told. The transport adds the query,
// which then cannot show in the client's errors.
func (d *destination) urlWithoutQuery() string {
	u := *d.url
	u.RawQuery, u.Fragment = "", ""
	return u.String()
}

// otlpEnv reads the OTEL_EXPORTER_OTLP_* variables of one signal.
type otlpEnv struct {
	*env
	signal string
}

// name returns the variable that is in force for a setting.
func (e otlpEnv) name(setting string) string {
	if own := otlpPrefix + e.signal + "_" + setting; os.Getenv(own) != "" {
		return own
	}
	return otlpPrefix + setting
}

// read calls fn for the variable in force. If fn ignores the signal's own, the
// general one is in force instead.
func (e otlpEnv) read(setting string, fn func(name string)) {
	name := e.name(setting)
	fn(name)
	if next := e.name(setting); next != name {
		fn(next)
	}
}

func (e *env) hasEndpoint(signal string) bool {
	return os.Getenv(otlpEnv{e, signal}.name("ENDPOINT")) != ""
}

// destination checks only the variables that are in force for the signal.
func (e otlpEnv) destination() (*destination, error) {
	d := &destination{}
	e.read("PROTOCOL", func(name string) {
		d.protocol = cmp.Or(e.choice(name, protocolGRPC, protocolProtobuf, protocolJSON), protocolProtobuf)
	})
	e.read("INSECURE", func(name string) { d.insecure = e.boolean(name) })
	e.read("COMPRESSION", func(name string) { d.gzip = e.choice(name, "gzip", "none") == "gzip" })
	e.read("TIMEOUT", func(name string) { d.timeout = e.milliseconds(name, 0, defaultOTLPTimeout) })
	e.readHeaders(d)
	e.readTLS(d)
	if err := e.readEndpoint(d); err != nil {
		return nil, err
	}
	switch {
	case d.tls == nil || !d.insecure:
	case d.grpc():
		d.insecure = false // as in the OTLP clients, a certificate asks for TLS
	default:
		return nil, fmt.Errorf("stageline: %s is an http URL, but %sCERTIFICATE or %[2]sCLIENT_CERTIFICATE asks for TLS; write https://, or unset it",
			e.name("ENDPOINT"), otlpPrefix)
	}
	return d, nil
}

func (e otlpEnv) readEndpoint(d *destination) error {
	name, port := e.name("ENDPOINT"), "4318"
	if d.grpc() {
		port = "4317"
	}
	// The default is the specification's. That of the Go clients has TLS, which a
	// local Jaeger does not speak.
	value := cmp.Or(os.Getenv(name), "http://localhost:"+port)
	if d.grpc() && isGRPCTarget(value) {
		d.target, d.shown = value, value
		if scheme, _, _ := strings.Cut(value, ":"); os.Getenv(e.name("INSECURE")) == "" {
			d.insecure = scheme == "unix" || scheme == "unix-abstract"
		}
		return nil
	}
	u, err := parseEndpoint(value)
	if err != nil {
		return fmt.Errorf("stageline: %s %w, such as http://jaeger:%s", name, err, port)
	}
	d.secrets.addQuery(u.RawQuery)
	e.useCredentials(d, name, u)
	d.insecure = u.Scheme == "http"
	d.shown = (&url.URL{Scheme: u.Scheme, Host: u.Host, Path: u.Path}).String()
	if d.grpc() {
		d.target = u.Host
		if strings.Trim(u.Path, "/") != "" || u.RawQuery != "" {
			e.warn("stageline: ignoring the path and query of an endpoint, since gRPC has none", name)
		}
		return nil
	}
	if name == otlpPrefix+"ENDPOINT" {
		suffix := "/v1/" + strings.ToLower(e.signal)
		u.Path, u.RawPath = strings.TrimRight(u.Path, "/")+suffix, strings.TrimRight(u.EscapedPath(), "/")+suffix
	}
	u.Path = cmp.Or(u.Path, "/")
	d.url = u
	return nil
}

// useCredentials moves a user and a password from u to basic authentication.
func (e otlpEnv) useCredentials(d *destination, name string, u *url.URL) {
	if u.User == nil {
		return
	}
	password, _ := u.User.Password()
	basic := "Basic " + base64.StdEncoding.EncodeToString([]byte(u.User.Username()+":"+password))
	d.secrets.add(basic)
	u.User = nil
	if _, taken := d.headers["authorization"]; taken {
		e.warn("stageline: ignoring the user and password of an endpoint, since an Authorization header is set", name)
		return
	}
	d.headers["authorization"] = basic
}

// isGRPCTarget reports whether v is host:port, or has a scheme that gRPC resolves.
func isGRPCTarget(v string) bool {
	if isHostPort(v) {
		return true
	}
	u, err := url.Parse(v)
	return err == nil && u.User == nil && resolver.Get(u.Scheme) != nil && strings.Trim(u.Path+u.Opaque, "/") != ""
}

func isHostPort(v string) bool {
	host, port, err := net.SplitHostPort(v)
	return err == nil && host != "" && !strings.ContainsAny(host, "/@?# ") && isPort(port)
}

func isPort(v string) bool {
	port, err := strconv.ParseUint(v, 10, 16)
	return err == nil && port > 0
}

func parseEndpoint(v string) (*url.URL, error) {
	shown, _, _ := strings.Cut(v[strings.LastIndexByte(v, '@')+1:], "?") // without a password or a token
	if !strings.Contains(v, "://") {
		return nil, fmt.Errorf("is %q, which has no scheme; write %q, or any URL", shown, "http://"+shown)
	}
	u, err := url.Parse(v)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" {
		return nil, fmt.Errorf("is %q; write an http or https URL with a host", shown)
	}
	if u.Port() != "" && !isPort(u.Port()) {
		return nil, fmt.Errorf("is %q; write a URL with a port from 1 to 65535", shown)
	}
	return u, nil
}

var (
	headerName  = regexp.MustCompile("^[a-z0-9!#$%&'*+.^_`|~-]+$")
	headerValue = regexp.MustCompile(`^[^\x00-\x08\x0a-\x1f\x7f]*$`)
)

func (e otlpEnv) readHeaders(d *destination) {
	d.headers = map[string]string{}
	name := e.name("HEADERS")
	for i, entry := range strings.Split(os.Getenv(name), ",") {
		if strings.TrimSpace(entry) == "" {
			continue
		}
		key, escaped, ok := strings.Cut(entry, "=")
		key = strings.ToLower(strings.TrimSpace(key))
		value, err := url.PathUnescape(strings.TrimSpace(escaped))
		if !ok || err != nil || !headerName.MatchString(key) || !headerValue.MatchString(value) {
			// The entry is named by its place, since any part of it may be a secret.
			e.warn("stageline: ignoring entry "+strconv.Itoa(i+1)+" of a list of headers; write name=value, with %25 for % and %2C for a comma", name)
			continue
		}
		d.headers[key] = value
		d.secrets.add(value)
	}
}

func (e otlpEnv) readTLS(d *destination) {
	cfg := &tls.Config{MinVersion: tls.VersionTLS12}
	e.read("CERTIFICATE", func(name string) {
		if file := os.Getenv(name); file != "" {
			var err error
			if cfg.RootCAs, err = readAuthorities(file); err != nil {
				e.ignoreFile(name, err)
			}
		}
	})
	certName, keyName := e.name("CLIENT_CERTIFICATE"), e.name("CLIENT_KEY")
	switch cert, key := os.Getenv(certName), os.Getenv(keyName); {
	case cert != "" && key != "":
		if pair, err := tls.LoadX509KeyPair(cert, key); err != nil {
			e.ignoreFile(certName, err)
			e.set(keyName, "")
		} else {
			cfg.Certificates = []tls.Certificate{pair}
		}
	case cert != "":
		e.ignoreFile(certName, errors.New(keyName+" is not set"))
	case key != "":
		e.ignoreFile(keyName, errors.New(certName+" is not set"))
	}
	if cfg.RootCAs != nil || cfg.Certificates != nil {
		d.tls = cfg
	}
}

func readAuthorities(file string) (*x509.CertPool, error) {
	pem, err := os.ReadFile(file) //nolint:gosec // The operator names the file.
	if err != nil {
		return nil, err
	}
	pool := x509.NewCertPool()
	if !pool.AppendCertsFromPEM(pem) {
		return nil, errors.New("the file has no certificate in PEM")
	}
	return pool, nil
}
