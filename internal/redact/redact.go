// Package redact makes the text of an error safe for a span, a log or a page.
package redact

import (
	"fmt"
	"regexp"
	"strings"
)

var (
	query    = regexp.MustCompile(`\?[^\s"?=]*=[^\s"]*`)
	urlQuery = regexp.MustCompile(`(://[^\s"?]*)\?[^\s"]+`)
	userInfo = regexp.MustCompile(`://[^\s"/?@]+@`)
)

// Error returns the text of err without the queries and the credentials of any
// URLs in it, since net/http's errors quote whole URLs. It survives an Error
// method that panics, and returns "" for nil.
func Error(err error) string {
	if err == nil {
		return ""
	}
	return Text(fmt.Sprint(err))
}

// Text is [Error] for a text.
func Text(text string) string {
	if strings.Contains(text, "?") {
		text = query.ReplaceAllLiteralString(text, "?…")
		text = urlQuery.ReplaceAllString(text, "$1?…")
	}
	if strings.Contains(text, "@") {
		text = userInfo.ReplaceAllLiteralString(text, "://…@")
	}
	return text
}
