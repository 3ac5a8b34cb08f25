// Package summary says in a few words what another library's span did. A summary
// holds no literal of a statement or a URL, so it may be shown, logged and used
// as a label value, and calls that differ only in their values share one.
package summary

import (
	"net/url"
	"strings"
	"unicode"

	"go.opentelemetry.io/otel/attribute"

	"github.com/stageline/stageline/internal/names"
)

// MaxLen is the longest summary, in bytes.
const MaxLen = names.MaxLen

// facts are what the conventions, old and new, let a span say about its work.
type facts struct {
	dbSystem, dbSummary, statement, operation, collection string
	rpcService, rpcMethod                                 string
	method, host, url, route                              string
	messaging, messagingOperation                         string
}

func (f *facts) field(key attribute.Key) *string {
	switch key {
	case "db.system.name", "db.system":
		return &f.dbSystem
	case "db.query.summary":
		return &f.dbSummary
	case "db.query.text", "db.statement":
		return &f.statement
	case "db.operation.name", "db.operation":
		return &f.operation
	case "db.collection.name", "db.mongodb.collection", "db.sql.table":
		return &f.collection
	case "rpc.service":
		return &f.rpcService
	case "rpc.method":
		return &f.rpcMethod
	case "http.request.method", "http.method":
		return &f.method
	case "server.address", "net.peer.name":
		return &f.host
	case "url.full", "http.url":
		return &f.url
	case "http.route":
		return &f.route
	case "messaging.system":
		return &f.messaging
	case "messaging.operation.name", "messaging.operation.type", "messaging.operation":
		return &f.messagingOperation
	}
	return nil
}

// Of returns the summary of a span. It is valid UTF-8 on one line, never empty,
// and at most [MaxLen] bytes long.
func Of(name string, attrs []attribute.KeyValue) string {
	var f facts
	for i := range attrs {
		if field := f.field(attrs[i].Key); field != nil && attrs[i].Value.Type() == attribute.STRING {
			*field = attrs[i].Value.AsString()
		}
	}
	text := f.database()
	// Preparing a statement is no second call of it.
	if text != "" && (strings.HasPrefix(name, "prepare") || strings.HasSuffix(name, "prepare")) {
		text = "prepare " + text
	}
	if text == "" {
		text = f.call()
	}
	if text == "" {
		text = fromName(f.dbSystem, name)
	}
	if text = tidy(text); text == "" {
		return "span"
	}
	return text
}

func (f *facts) database() string {
	if f.dbSummary != "" {
		return scrub(f.dbSummary)
	}
	if text := Statement(f.dbSystem, f.statement); text != "" {
		return text
	}
	if f.operation == "" {
		return ""
	}
	return join(fromName(f.dbSystem, f.operation), " ", scrub(f.collection))
}

func (f *facts) call() string {
	switch {
	case f.rpcMethod != "":
		return join(f.rpcService, "/", f.rpcMethod)
	case f.method != "" && f.route != "":
		return f.method + " " + f.route
	case f.method != "" && f.host != "":
		return f.method + " " + f.host
	case f.method != "":
		return join(f.method, " ", hostOf(f.url))
	case f.messaging != "":
		// The destination is left out, since it is often made for one user or one reply.
		return join(f.messagingOperation, " ", f.messaging)
	}
	return ""
}

func join(a, separator, b string) string {
	if a == "" || b == "" {
		return a + b
	}
	return a + separator + b
}

// URL returns an address without all but its host.
func URL(address string) string { return tidy(hostOf(address) + "/…") }

func hostOf(address string) string {
	if u, err := url.Parse(address); err == nil {
		return u.Hostname()
	}
	return ""
}

// fromName makes do with a span's name. The conventions keep values out of it,
// but some libraries can be told to put the whole statement or URL there.
func fromName(system, name string) string {
	if dialectOf(system) == commands {
		command, _, _ := strings.Cut(strings.TrimSpace(name), " ")
		return scrub(command)
	}
	if text := query(dialectOf(system), name); text != "" {
		return text
	}
	if prefix, rest, ok := strings.Cut(name, " "); ok {
		if text := query(dialectOf(system), rest); text != "" {
			return scrub(prefix) + " " + text
		}
	}
	// Without a database, "create order" is no statement.
	if system != "" && strings.Count(name, " ") > 1 {
		if verb := Statement(system, name); verb != "" {
			return verb
		}
	}
	return scrub(name)
}

// scrub cuts what looks like a value out of free text: numbers, ids, addresses,
// paths, and everything from a quote or an equals sign on.
func scrub(text string) string {
	text = text[:min(len(text), 2*MaxLen)]
	if !strings.ContainsAny(text, "0123456789/@?='\"`$") {
		return text
	}
	var words []string
	for word := range strings.FieldsSeq(text) {
		switch value, slash := strings.IndexAny(word, "='\"`$?"), strings.IndexByte(word, '/'); {
		case strings.Contains(word, "://"):
			word = URL(word)
		case word[0] == '/':
			word = "/…"
		case len(words) > 0 && slash > 0 && (value < 0 || slash < value): // as the first word, it would name a method
			return strings.Join(append(words, scrubWord(word[:slash])+"/…"), " ")
		case value >= 0:
			return strings.Join(append(words, scrubWord(word[:value])+ellipsis), " ")
		default:
			word = scrubWord(word)
		}
		words = append(words, word)
	}
	return strings.Join(words, " ")
}

func scrubWord(word string) string {
	digits := 0
	for i := range len(word) {
		if isDigit(word[i]) {
			digits++
		}
		// Digits may end a name, as in "s3" or "v2", but not begin one or fill it.
		if word[i] == '@' || digits > 3 || isDigit(word[i]) && (i == 0 || !isWord(word[i-1])) {
			return "?"
		}
	}
	return word
}

func isPrintableASCII(text string) bool {
	for i := range len(text) {
		if text[i] < ' ' || text[i] > '~' {
			return false
		}
	}
	return true
}

func tidy(text string) string {
	if len(text) > MaxLen {
		text = names.Clip(text, MaxLen-len(ellipsis)) + ellipsis
	}
	if isPrintableASCII(text) {
		return strings.TrimSpace(text)
	}
	return strings.TrimSpace(strings.Map(func(r rune) rune {
		if unicode.IsControl(r) {
			return ' '
		}
		return r
	}, names.Clip(text, MaxLen)))
}
