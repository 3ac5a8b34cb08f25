// Package pattern matches pages against patterns in the syntax of
// http.ServeMux, for an engine that may not import net/http.
package pattern

import (
	"errors"
	"fmt"
	"net/url"
	"path"
	"slices"
	"strings"
	"unicode"
)

// kind orders segments from the narrowest to the widest.
type kind uint8

const (
	literal kind = iota
	single
	rest
)

type segment struct {
	kind kind
	text string // the literal, or the wildcard's name
}

// Pattern is a parsed "[METHOD ][HOST]/[PATH]".
type Pattern struct {
	method, host, route string
	segments            []segment
}

// Parse accepts what http.ServeMux accepts, but for unclean paths, which can
// never match.
func Parse(s string) (*Pattern, error) {
	p := &Pattern{}
	if i := strings.IndexAny(s, " \t"); i >= 0 {
		p.method, s = s[:i], strings.TrimLeft(s[i+1:], " \t")
	}
	if strings.ContainsFunc(p.method, func(r rune) bool { return !IsTokenChar(r) }) {
		return nil, fmt.Errorf("%q is not an HTTP method", p.method)
	}
	i := strings.IndexByte(s, '/')
	if i < 0 || strings.Contains(s[:i], "{") {
		return nil, errors.New(`the path must start with "/"`)
	}
	p.host, p.route = s[:i], s[i:]
	if want := clean(p.route); want != p.route {
		return nil, fmt.Errorf("the path can never match; write %q", want)
	}
	parts := strings.Split(p.route[1:], "/")
	for i, part := range parts {
		seg, err := parseSegment(part, i == len(parts)-1)
		if err != nil {
			return nil, err
		}
		if seg.kind != literal && p.wildcard(seg.text) >= 0 {
			return nil, fmt.Errorf("the wildcard %q appears twice", seg.text)
		}
		p.segments = append(p.segments, seg)
	}
	return p, nil
}

func parseSegment(part string, last bool) (segment, error) {
	if part == "" {
		return segment{kind: rest}, nil
	}
	if !strings.Contains(part, "{") {
		return segment{text: unescape(part)}, nil
	}
	if part[0] != '{' || part[len(part)-1] != '}' {
		return segment{}, fmt.Errorf("a wildcard must be a whole segment, and %q is not", part)
	}
	name, multi := strings.CutSuffix(part[1:len(part)-1], "...")
	switch {
	case (multi || name == "$") && !last:
		return segment{}, fmt.Errorf("%s must come last", part)
	case name == "$" && !multi:
		return segment{}, nil // the empty segment after a trailing slash
	case !isIdentifier(name):
		return segment{}, fmt.Errorf("the wildcard %s needs a Go identifier as its name", part)
	case multi:
		return segment{rest, name}, nil
	}
	return segment{single, name}, nil
}

func isIdentifier(s string) bool {
	for i, r := range s {
		if !unicode.IsLetter(r) && r != '_' && (i == 0 || !unicode.IsDigit(r)) {
			return false
		}
	}
	return s != ""
}

// IsTokenChar reports whether r may stand in an HTTP token.
func IsTokenChar(r rune) bool {
	return r >= 'a' && r <= 'z' || r >= 'A' && r <= 'Z' || r >= '0' && r <= '9' ||
		strings.ContainsRune("!#$%&'*+-.^_`|~", r)
}

// Route is the pattern without its method and host.
func (p *Pattern) Route() string { return p.route }

// Match reports whether the page fits the pattern. A nil page fits none.
func (p *Pattern) Match(page *Page) bool {
	if page == nil || len(page.segments) < len(p.segments) {
		return false
	}
	for i, seg := range p.segments {
		got := page.segments[i]
		if seg.kind == literal && seg.text != got || seg.kind == single && got == "" {
			return false
		}
	}
	return (len(page.segments) == len(p.segments) || p.segments[len(p.segments)-1].kind == rest) &&
		(p.host == "" || p.host == page.host) &&
		(p.method == "" || p.method == page.method || p.method == "GET" && page.method == "HEAD")
}

// Value returns the named wildcard's part of a page that matches.
func (p *Pattern) Value(page *Page, name string) (string, bool) {
	i := p.wildcard(name)
	switch {
	case i < 0:
		return "", false
	case p.segments[i].kind == rest:
		return strings.Join(page.segments[i:], "/"), true
	}
	return page.segments[i], true
}

func (p *Pattern) wildcard(name string) int {
	return slices.IndexFunc(p.segments, func(s segment) bool {
		return s.kind != literal && s.text == name && name != ""
	})
}

// Narrower reports whether p is more specific than q, where both match one
// page. Every pattern is narrower than nil.
func (p *Pattern) Narrower(q *Pattern) bool {
	if q == nil {
		return true
	}
	if (p.host == "") != (q.host == "") {
		return p.host != ""
	}
	for i := range min(len(p.segments), len(q.segments)) {
		if a, b := p.segments[i].kind, q.segments[i].kind; a != b {
			return a < b
		}
	}
	return p.method != "" && q.method == ""
}

// Page is a request's target, split once for all the patterns that look at it.
type Page struct {
	method, host string
	segments     []string
}

// NewPage prepares a target for matching. hostPort may be empty.
func NewPage(method, hostPort string, u *url.URL) *Page {
	segments := strings.Split(clean(u.EscapedPath())[1:], "/")
	for i, s := range segments {
		segments[i] = unescape(s)
	}
	return &Page{method, (&url.URL{Host: hostPort}).Hostname(), segments}
}

// clean is path.Clean for a rooted path, keeping a trailing slash.
func clean(p string) string {
	if !strings.HasPrefix(p, "/") {
		p = "/" + p
	}
	c := path.Clean(p)
	if c != "/" && strings.HasSuffix(p, "/") {
		return c + "/"
	}
	return c
}

func unescape(s string) string {
	if u, err := url.PathUnescape(s); err == nil {
		return u
	}
	return s
}
