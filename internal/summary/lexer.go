package summary

import "strings"

type tokenKind uint8

const (
	end    tokenKind = iota
	unsure           // from here on, values cannot be told from the rest
	word
	quotedName
	value // a literal or a placeholder; its text is "?"
	symbol
)

type token struct {
	kind   tokenKind
	text   string
	spaced bool // whether space or a comment came before it
}

// lexer splits SQL into tokens, and never gives out the text of a literal.
type lexer struct {
	dialect dialect
	rest    string
	clipped bool // whether the statement goes on after rest
	depth   int  // of parentheses
	// last and beforeLast are the tokens that were given out most recently.
	last, beforeLast token
}

func isDigit(c byte) bool { return '0' <= c && c <= '9' }
func isWord(c byte) bool {
	return 'a' <= c|0x20 && c|0x20 <= 'z' || isDigit(c) || c == '_' || c >= 0x80
}

func (l *lexer) next() token {
	before := len(l.rest)
	t := token{kind: unsure, spaced: true}
	if l.skipSpace() {
		t.spaced = len(l.rest) < before
		t.kind, t.text = l.scan()
	}
	if l.clipped && l.rest == "" {
		t.kind = unsure // the token may be the first half of another
	}
	if t.kind == unsure {
		l.rest, t.text = "", ""
	}
	l.beforeLast, l.last = l.last, t
	return t
}

// skipSpace skips space and comments. It returns false at one that dialects read differently.
func (l *lexer) skipSpace() bool {
	for l.rest != "" {
		switch s := l.rest; {
		case s[0] <= ' ':
			l.rest = s[1:]
		case strings.HasPrefix(s, "--"):
			comment, rest, _ := strings.Cut(s[2:], "\n")
			// MySQL needs a space after the dashes, and others end a comment at a lone CR.
			inDoubt := l.dialect == anySQL && comment != "" && comment[0] > ' ' || strings.Contains(strings.TrimSuffix(comment, "\r"), "\r")
			if inDoubt && strings.ContainsAny(comment, "'\"`$/") {
				return false
			}
			l.rest = rest
		case strings.HasPrefix(s, "/*"):
			comment, rest, closed := strings.Cut(s[2:], "*/")
			// Only some dialects nest comments, and MySQL runs what is in /*! */.
			if !closed || strings.Contains(s[2:len(comment)+3], "/*") || strings.HasPrefix(comment, "!") {
				return false
			}
			l.rest = rest
		case l.dialect == anySQL && (s[0] == '#' || strings.HasPrefix(s, "//")):
			return false
		default:
			return true
		}
	}
	return true
}

func (l *lexer) take(n int) string {
	text := l.rest[:n]
	l.rest = l.rest[n:]
	return text
}

func (l *lexer) takeValue(n int) (tokenKind, string) {
	if n < 0 {
		return unsure, ""
	}
	l.take(n)
	return value, "?"
}

func (l *lexer) scan() (tokenKind, string) {
	s := l.rest
	switch {
	case s == "":
		return end, ""
	case s[0] == '\'':
		return l.takeValue(quotedLen(s, '\''))
	case s[0] == '"' || s[0] == '`':
		return l.scanQuoted(s[0])
	case s[0] == '[' && l.dialect == sqlServer:
		return l.scanQuoted(']')
	case s[0] == '[' && l.dialect == anySQL && mayQuoteAName(s):
		return unsure, ""
	case s[0] == '$':
		return l.scanDollar()
	case s[0] == '?':
		return l.takeValue(numberLen(s[1:]) + 1)
	case isUUID(s):
		return l.takeValue(uuidLen)
	case isDigit(s[0]):
		return l.takeValue(numberLen(s))
	case len(s) > 1 && isDigit(s[1]) && strings.IndexByte("+-.", s[0]) >= 0 && l.last.kind == symbol && l.last.text != ")":
		return l.takeValue(numberLen(s[1:]) + 1)
	case isWord(s[0]):
		return l.scanWord()
	case s[0] == '(':
		l.depth++
	case s[0] == ')':
		l.depth--
	}
	return symbol, l.take(1)
}

// mayQuoteAName reports whether s begins with brackets around a lone quote. That is
// a name in SQL Server and SQLite, and the start of a value elsewhere.
func mayQuoteAName(s string) bool {
	inside, _, closed := strings.Cut(s[:min(len(s), MaxLen)], "]")
	return closed && (strings.Count(inside, "'")%2 == 1 || strings.Count(inside, `"`)%2 == 1)
}

func (l *lexer) scanWord() (tokenKind, string) {
	s, n := l.rest, 0
	for n < len(s) && (isWord(s[n]) || s[n] == '$') {
		n++
	}
	is := func(text string) bool { return strings.EqualFold(s[:n], text) }
	switch quoted := n < len(s) && s[n] == '\''; {
	case strings.Count(s[:n], "$") > 1, quoted && (is("q") || is("nq")): // a dollar quote may hide in it; Oracle's q'[…]'
		return unsure, ""
	case quoted && n == 1: // E'…', N'…', X'…'
		l.take(n)
		return l.takeValue(quotedLen(l.rest, '\''))
	case is("true") || is("false"):
		return l.takeValue(n)
	}
	return word, l.take(n)
}

// scanQuoted reads what is a name in most dialects. In MySQL and SQLite, text in
// double quotes may be a value, so it is a name only where no value can stand.
func (l *lexer) scanQuoted(closing byte) (tokenKind, string) {
	n := quotedLen(l.rest, closing)
	if n < 0 || closing == '"' && l.dialect != postgres && !l.nameMustFollow() && !strings.HasPrefix(l.rest[n:], ".") {
		return l.takeValue(n)
	}
	return quotedName, l.take(n)
}

func (l *lexer) nameMustFollow() bool {
	is := func(t token, text string) bool { return t.kind == word && strings.EqualFold(t.text, text) }
	return l.last.text == "." && (l.beforeLast.kind == word || l.beforeLast.kind == quotedName) ||
		is(l.last, "JOIN") || is(l.last, "INTO") || is(l.last, "UPDATE") ||
		is(l.last, "FROM") && l.depth == 0 && !is(l.beforeLast, "DISTINCT")
}

// scanDollar reads a placeholder such as $1, or a text between two $tag$.
func (l *lexer) scanDollar() (tokenKind, string) {
	s, n := l.rest, 1
	for n < len(s) && isWord(s[n]) {
		n++
	}
	if n == len(s) || s[n] != '$' || isDigit(s[1]) {
		return l.takeValue(1 + numberLen(s[1:]))
	}
	tag := s[:n+1]
	inside := strings.Index(s[len(tag):], tag)
	if inside < 0 {
		return unsure, ""
	}
	return l.takeValue(inside + 2*len(tag))
}

// quotedLen returns the length of the quoted text that s begins with, or -1 if it
// has no end that all dialects agree on.
func quotedLen(s string, closing byte) int {
	if len(s) > 2 && s[1] == closing && s[2] == closing { // GoogleSQL's triple quotes
		return -1
	}
	backslashes := 0
	for i := 1; i < len(s); i++ {
		switch {
		case s[i] == '\\':
			backslashes++
			continue
		case s[i] != closing:
		case backslashes%2 == 1: // an escape in MySQL, and the end of the text in standard SQL
			return -1
		case i+1 < len(s) && s[i+1] == closing:
			i++
		default:
			return i + 1
		}
		backslashes = 0
	}
	return -1
}

// numberLen takes letters too, for 0xFF, 1e-9 and CQL's 1h30m.
func numberLen(s string) (n int) {
	for n < len(s) && (isWord(s[n]) || s[n] == '.' || n > 0 && s[n-1]|0x20 == 'e' && n+1 < len(s) && isDigit(s[n+1]) && (s[n] == '-' || s[n] == '+')) {
		n++
	}
	return n
}

const uuidLen = 36

// isUUID reports whether s begins with one, which CQL writes without quotes.
func isUUID(s string) bool {
	if len(s) < uuidLen || s[8] != '-' {
		return false
	}
	for i := range uuidLen {
		dash, hex := i == 8 || i == 13 || i == 18 || i == 23, isDigit(s[i]) || 'a' <= s[i]|0x20 && s[i]|0x20 <= 'f'
		if dash && s[i] != '-' || !dash && !hex {
			return false
		}
	}
	return true
}
