package summary

import (
	"bytes"
	"hash/maphash"
	"strings"
	"sync/atomic"
)

const (
	ellipsis = "…"
	// maxRead bounds the work for a statement that carries megabytes of values.
	maxRead = 16 << 10
	// maxRemembered bounds the memory of recent statements.
	maxRemembered = 2 << 10
)

// dialect says how a database reads quotes and comments.
type dialect uint8

const (
	anySQL    dialect = iota // not known, so whatever is a value in some dialect is taken for one
	postgres                 // "x" is a name, and # an operator
	sqlServer                // [x] is a name
	commands                 // a command and then bare values, as in Redis
	documents                // JSON or the like, which is never shown
)

func dialectOf(system string) dialect {
	switch system {
	case "postgresql", "postgres", "pgx", "cockroachdb", "redshift", "aws.redshift":
		return postgres
	case "mssql", "microsoft.sql_server":
		return sqlServer
	case "redis", "valkey", "memcached":
		return commands
	case "mongodb", "elasticsearch", "opensearch", "couchdb":
		return documents
	}
	return anySQL
}

// queryVerbs begin the statements that are shown whole, each with a keyword that
// must follow before the text is taken for SQL.
var queryVerbs = map[string]string{
	"SELECT": "", "WITH": "AS", "INSERT": "INTO", "REPLACE": "INTO", "UPSERT": "INTO", "MERGE": "USING",
	"UPDATE": "SET", "DELETE": "FROM", "CALL": "", "EXPLAIN": "", "LOCK": "TABLE",
}

// otherVerbs begin statements in which a bare word may be a value, as a password
// may be in CREATE USER. Only the verb is shown.
var otherVerbs = strings.Fields(`ALTER ANALYZE BEGIN CALL COMMIT COPY CREATE DEALLOCATE DECLARE DELETE DO DROP EXEC EXECUTE FETCH GET GRANT
	INSERT LISTEN LOCK MERGE NOTIFY PRAGMA PREPARE REFRESH RELEASE REPLACE RESET REVOKE ROLLBACK SAVEPOINT SET SHOW START TRUNCATE UPDATE USE VACUUM WITH`)

// Statement returns a statement without its values and comments, or "" if it is
// in no language that is known here. system is the value of db.system.name, and
// may be empty. Where dialects disagree on what is a value, the rest is left out.
func Statement(system, text string) string {
	d := dialectOf(system)
	if d == documents || text == "" {
		return ""
	}
	// A statement with a text literal seldom comes again, and should not stay in memory.
	if d == commands || len(text) > maxRemembered || strings.IndexByte(text, '\'') >= 0 {
		return summarise(d, text)
	}
	slot := &recent[maphash.String(seed, text)%uint64(len(recent))]
	r := slot.Load()
	if r == nil || r.dialect != d || r.text != text {
		r = &remembered{dialect: d, text: strings.Clone(text), summary: summarise(d, text)}
		slot.Store(r)
	}
	return r.summary
}

// recent holds the latest statement for each hash. A service sends the same few
// again and again, and finding one here is much quicker than reading it.
var (
	recent [512]atomic.Pointer[remembered]
	seed   = maphash.MakeSeed()
)

type remembered struct {
	dialect       dialect
	text, summary string
}

func summarise(d dialect, text string) string {
	if whole := query(d, text); whole != "" {
		return tidy(whole)
	}
	verb := firstWord(d, text)
	if d == commands {
		return verb
	}
	for _, known := range otherVerbs {
		if verb == known {
			return known
		}
	}
	return ""
}

// firstWord returns the first word in upper case, if it has only a few letters.
func firstWord(d dialect, text string) string {
	for l := (lexer{dialect: d, rest: text[:min(len(text), maxRead)]}); ; {
		switch t := l.next(); {
		case t.text == "(":
		case t.kind == word && len(t.text) <= 20 && !strings.ContainsFunc(t.text, func(r rune) bool { return r|0x20 < 'a' || r|0x20 > 'z' }):
			return strings.ToUpper(t.text)
		default:
			return ""
		}
	}
}

// query returns "" unless text begins with one of queryVerbs.
func query(d dialect, text string) string {
	if d == commands || d == documents {
		return ""
	}
	verb := firstWord(d, text)
	needed, ok := queryVerbs[verb]
	if !ok {
		return ""
	}
	var (
		room                [2 * MaxLen]byte
		out                 = room[:0]
		l                   = lexer{dialect: d, rest: text[:min(len(text), maxRead)], clipped: len(text) > maxRead}
		columns, columnsEnd int // where the outer SELECT's list lies in out
	)
	for len(out)-(columnsEnd-columns) <= MaxLen || columns > 0 && columnsEnd == 0 {
		t := l.next()
		if t.text == ";" { // what follows may be a statement of another kind
			if t = l.next(); t.kind != end {
				t.kind = unsure
			}
		}
		if t.kind == end {
			break
		}
		if t.spaced && len(out) > 0 {
			out = append(out, ' ')
		}
		if t.kind == unsure {
			out = append(out, ellipsis...)
			break
		}
		if t.kind == word && strings.EqualFold(t.text, needed) {
			needed = ""
		}
		if t.kind == word && l.depth == 0 && columnsEnd == 0 {
			if columns == 0 && strings.EqualFold(t.text, "SELECT") {
				columns = len(out) + len(t.text)
			} else if columns > 0 && strings.EqualFold(t.text, "FROM") {
				columnsEnd = len(out)
			}
		}
		if out = append(out, t.text...); t.kind == value || t.text == ")" {
			out = foldList(out)
		}
		// ClickHouse takes bare values after the name of a format.
		if verb == "INSERT" && t.kind == word && l.depth == 0 && strings.EqualFold(t.text, "FORMAT") {
			out = append(out, " "+ellipsis...)
			break
		}
	}
	if needed != "" {
		return ""
	}
	// The tables and conditions tell more than a long list of columns does.
	if len(out) > MaxLen && columnsEnd > columns {
		return string(out[:columns]) + " … " + string(out[columnsEnd:])
	}
	return string(out)
}

// foldList drops the item that has just been added to a list of values or of rows,
// so that the length of a list makes no difference.
func foldList(out []byte) []byte {
	if out[len(out)-1] == '?' {
		for _, again := range [...]string{"?, ?", "?,?"} {
			if bytes.HasSuffix(out, []byte(again)) {
				return out[:len(out)-len(again)+1]
			}
		}
		return out
	}
	open := bytes.LastIndexByte(out, '(')
	if open < 0 {
		return out
	}
	before, comma := bytes.CutSuffix(bytes.TrimSuffix(out[:open], []byte(" ")), []byte(","))
	if comma && bytes.HasSuffix(before, out[open:]) {
		return before
	}
	return out
}
