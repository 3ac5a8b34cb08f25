// Package redact makes the text of an error safe for a span, a log or a page.
package redact

import (
	"fmt"
	"regexp"
	"strings"
)

var (
	// In quotes, as net/http writes a URL, a query may hold spaces and escaped quotes.
	quotedQuery = regexp.MustCompile(`("(?:[^\s"?#]*://|/)[^"?#]*[?#])(?:[^"\\]|\\.)+"`)
	query       = regexp.MustCompile(`\?[^\s"?=]*=[^\s"]*`)
	urlQuery    = regexp.MustCompile(`(://[^\s"?#]*[?#])[^\s"]+`)
	userInfo    = regexp.MustCompile(`://[^\s"/?]+@`)
)

// Error returns the text of err without the queries, fragments and credentials of
// any URLs in it, since net/http's errors quote whole URLs. It survives an Error
// method that panics, and returns "" for nil.
func Error(err error) string {
	if err == nil {
		return ""
	}
	return Text(fmt.Sprint(err))
}

// Text is [Error] for a text.
func Text(text string) string {
	if strings.Contains(text, "@") {
		text = userInfo.ReplaceAllLiteralString(text, "://…@")
	}
	if strings.ContainsAny(text, "?#") {
		text = quotedQuery.ReplaceAllString(text, `${1}…"`)
		text = query.ReplaceAllLiteralString(text, "?…")
		text = urlQuery.ReplaceAllString(text, "${1}…")
	}
	return text
}
