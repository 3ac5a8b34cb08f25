package exporters

import (
	"cmp"
	"compress/gzip"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"mime"
	"net"
	"net/http"
	"strconv"
	"strings"
	"time"

	statuspb "google.golang.org/genproto/googleapis/rpc/status"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
)

const (
	protobufType = "application/x-protobuf"
	jsonType     = "application/json"

	maxAnswerBytes = 4 << 20
	maxRedirects   = 10
)

// httpTransport reads a collector's answers for an OTLP client over HTTP.
type httpTransport struct {
	*http.Transport
	to          *destination
	newResponse func() proto.Message
}

// newHTTPClient does not use http.DefaultTransport, which the program may have
// instrumented: each export would then make a span to export.
func newHTTPClient(to *destination, newResponse func() proto.Message) *http.Client {
	return &http.Client{
		Transport: &httpTransport{to: to, newResponse: newResponse, Transport: &http.Transport{
			Proxy:               http.ProxyFromEnvironment,
			DialContext:         (&net.Dialer{Timeout: 30 * time.Second}).DialContext,
			TLSClientConfig:     to.tls,
			TLSHandshakeTimeout: 10 * time.Second,
			IdleConnTimeout:     90 * time.Second,
			ForceAttemptHTTP2:   true,
			WriteBufferSize:     256 << 10, // a usual batch then takes one system call
		}},
		// Most redirects turn a POST into a GET, whose 200 would say nothing of the spans.
		CheckRedirect: func(next *http.Request, via []*http.Request) error {
			if next.Method != http.MethodPost || len(via) >= maxRedirects {
				return http.ErrUseLastResponse
			}
			return nil
		},
	}
}

func (t *httpTransport) RoundTrip(req *http.Request) (*http.Response, error) {
	if query := t.to.url.RawQuery; query != "" && req.Response == nil {
		// The OTLP clients leave the endpoint's query out.
		req = req.Clone(req.Context())
		req.URL.RawQuery = query
	}
	resp, err := t.Transport.RoundTrip(req)
	if err != nil {
		leaveAnswer(req.Context(), t.unreachable(err))
		return nil, err
	}
	body, err := readAnswer(resp)
	resp.Body = http.NoBody
	resp.Header.Del("Content-Encoding")
	if resp.StatusCode/100 == 2 {
		leaveAnswer(req.Context(), t.accepted(resp, body, err))
	} else {
		leaveAnswer(req.Context(), t.refused(resp, body))
	}
	return resp, nil
}

func readAnswer(resp *http.Response) (_ []byte, err error) {
	defer func() { _ = resp.Body.Close() }()
	var body io.Reader = resp.Body
	if strings.EqualFold(resp.Header.Get("Content-Encoding"), "gzip") {
		if body, err = gzip.NewReader(body); err != nil {
			return nil, err
		}
	}
	return io.ReadAll(io.LimitReader(body, maxAnswerBytes))
}

func (t *httpTransport) unreachable(err error) answer {
	a := answer{failure: t.to.secrets.hide(err.Error()), retryable: true}
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	_, notTLS := errors.AsType[tls.RecordHeaderError](err)
	if op, ok := errors.AsType[*net.OpError](err); untrusted || notTLS || ok && op.Op == "remote error" {
		a.retryable, a.hint = false, hintTLS
	}
	return a
}

// accepted reads a 2xx. Some receivers send no body, or JSON in answer to
// protobuf, so only what is no OTLP response in either form is a failure.
func (t *httpTransport) accepted(resp *http.Response, body []byte, readErr error) answer {
	if readErr != nil {
		return answer{failure: "read the answer: " + t.to.secrets.hide(readErr.Error())}
	}
	mediaType, response := mediaTypeOf(resp), t.newResponse()
	if decodeAnswer(mediaType, body, response) != nil {
		return answer{hint: hintNotOTLP, failure: fmt.Sprintf("the answer is %s with %s, and no OTLP response",
			statusOf(resp), t.to.secrets.hide(cmp.Or(mediaType, "no content type")))}
	}
	return answerOf(response, t.to.secrets)
}

var errNotOTLP = errors.New("not an OTLP message")

func decodeAnswer(mediaType string, body []byte, m proto.Message) error {
	switch {
	case mediaType == "text/html":
		return errNotOTLP
	case len(body) == 0:
		return nil
	case mediaType == jsonType, body[0] == '{':
		return protojson.UnmarshalOptions{DiscardUnknown: true}.Unmarshal(body, m)
	}
	if err := proto.Unmarshal(body, m); err != nil {
		return err
	}
	// Some short texts happen to parse, as fields that the message does not have.
	if mediaType != protobufType && len(m.ProtoReflect().GetUnknown()) > 0 {
		return errNotOTLP
	}
	return nil
}

func (t *httpTransport) refused(resp *http.Response, body []byte) answer {
	a := answer{failure: statusOf(resp), hint: hintRefused}
	message := strings.TrimSpace(string(body))
	if status := new(statuspb.Status); decodeAnswer(mediaTypeOf(resp), body, status) == nil && status.GetMessage() != "" {
		message = status.GetMessage()
	}
	if message != "" {
		a.failure += ": " + t.to.secrets.hide(message)
	}
	switch code := resp.StatusCode; {
	case code == http.StatusTooManyRequests, code == http.StatusServiceUnavailable:
		a.retryable, a.pause, a.hint = true, retryAfter(resp.Header), hintThrottled
	case code == http.StatusBadGateway, code == http.StatusGatewayTimeout:
		a.retryable, a.pause, a.hint = true, retryAfter(resp.Header), hintUnreachable
	case code == http.StatusRequestEntityTooLarge:
		a.tooLarge, a.hint = true, hintTooLarge
	case code == http.StatusUnauthorized, code == http.StatusForbidden:
		a.hint = hintCredentials
	case code == http.StatusNotFound, code == http.StatusMethodNotAllowed:
		a.hint = hintPath
	case code/100 == 3:
		a.hint = hintNotOTLP
	}
	return a
}

// statusOf leaves out the reason phrase, which is the collector's text.
func statusOf(resp *http.Response) string {
	return strings.TrimSpace(strconv.Itoa(resp.StatusCode) + " " + http.StatusText(resp.StatusCode))
}

func mediaTypeOf(resp *http.Response) string {
	mediaType, _, _ := mime.ParseMediaType(resp.Header.Get("Content-Type"))
	return mediaType
}

// retryAfter reads seconds or a date. A date is set against the collector's own
// clock where the answer gives it.
func retryAfter(h http.Header) time.Duration {
	value := h.Get("Retry-After")
	if seconds, err := strconv.ParseUint(value, 10, 31); err == nil || errors.Is(err, strconv.ErrRange) {
		return time.Duration(seconds) * time.Second
	}
	until, err := http.ParseTime(value)
	if err != nil {
		return 0
	}
	if now, err := http.ParseTime(h.Get("Date")); err == nil {
		return until.Sub(now)
	}
	return time.Until(until)
}
