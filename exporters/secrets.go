package exporters

import (
	"encoding/base64"
	"net/url"
	"strings"

	"github.com/stageline/stageline/internal/names"
)

const (
	// secretPiece is the shortest part of a secret that is hidden wherever it
	// stands. A collector may repeat a token cut short, or with some of it escaped.
	secretPiece   = 6
	maxLoggedText = 1024
	hiddenMark    = "[hidden]"
)

// secrets are the values that go to a collector and must never reach the log, in
// lower case.
type secrets []string

// add notes a value, and the forms in which a collector may repeat it.
func (s *secrets) add(value string) {
	forms := []string{value, url.QueryEscape(value)}
	if _, token, ok := strings.Cut(value, " "); ok {
		forms = append(forms, token)
		if basic, err := base64.StdEncoding.DecodeString(token); err == nil {
			forms = append(forms, strings.SplitN(string(basic), ":", 2)...)
		}
	}
	for _, form := range forms {
		if form != "" {
			*s = append(*s, lowerASCII(form))
		}
	}
}

// addQuery notes the values of a query, and each part that has no name. It is sent as
// it was written, so the parts that url.ParseQuery would reject count too.
func (s *secrets) addQuery(query string) {
	for value := range strings.SplitSeq(query, "&") {
		if _, after, named := strings.Cut(value, "="); named && strings.Trim(after, "=") != "" {
			value = after
		}
		s.add(value)
		if unescaped, err := url.QueryUnescape(value); err == nil && unescaped != value {
			s.add(unescaped)
		}
	}
}

// hide returns text from outside without the secrets, and short enough to log.
func (s secrets) hide(text string) string {
	text = text[:min(len(text), 2*maxLoggedText)]
	lower, hidden := lowerASCII(text), make([]bool, len(text))
	for _, secret := range s {
		n := min(len(secret), secretPiece)
		for i := 0; i+n <= len(text); i++ {
			if strings.Contains(secret, lower[i:i+n]) {
				for j := range n {
					hidden[i+j] = true
				}
			}
		}
	}
	var b strings.Builder
	for i := range len(text) {
		if !hidden[i] {
			b.WriteByte(text[i])
		} else if i == 0 || !hidden[i-1] {
			b.WriteString(hiddenMark)
		}
	}
	return names.Clip(b.String(), maxLoggedText)
}

// lowerASCII keeps the length of s, which strings.ToLower does not.
func lowerASCII(s string) string {
	b := []byte(s)
	for i, c := range b {
		if 'A' <= c && c <= 'Z' {
			b[i] = c + 'a' - 'A'
		}
	}
	return string(b)
}
