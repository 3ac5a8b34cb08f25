package summary_test

import (
	"fmt"
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel/attribute"

	"github.com/stageline/stageline/internal/summary"
)

func TestStatements(t *testing.T) {
	for _, c := range [][3]string{
		{"", "SELECT name FROM users WHERE id = 42", "SELECT name FROM users WHERE id = ?"},
		{"", "select *\n\tfrom t2 where a=$1 and b = ? and c = :name", "select * from t2 where a=? and b = ? and c = :name"},
		{"", "SELECT 'it''s', -1.5e-9, 0xFF, .5, TRUE, E'x', x'00', $$a'b$$, $q$ $$ $q$", "SELECT ?"},
		{"", "SELECT a-1, (b)+2 FROM t WHERE id IN (1, -2,3) AND x IS NULL;", "SELECT a-?, (b)+? FROM t WHERE id IN (?) AND x IS NULL"},
		{"", "INSERT INTO t (a, b) VALUES (1, 'x'), (2, 'y'),(3, 'z') RETURNING id", "INSERT INTO t (a, b) VALUES (?) RETURNING id"},
		{"", "-- name: GetUser :one\nSELECT 1 /* user='ann' */ FROM t -- it's ann\n", "SELECT ? FROM t"},
		{"", "(SELECT 1) UNION (SELECT 2)", "(SELECT ?) UNION (SELECT ?)"},
		{"", "UPDATE `t` SET a = \"ann\"", "UPDATE `t` SET a = ?"},
		{"", `SELECT * FROM "users" WHERE "users"."id" = $1 AND b IS DISTINCT FROM "ann"`, `SELECT * FROM "users" WHERE "users"."id" = ? AND b IS DISTINCT FROM ?`},
		{"", `SELECT TRIM(a FROM "ann")`, `SELECT TRIM(a FROM ?)`},
		{"postgresql", `SELECT "name", doc #> '{a}' FROM t`, `SELECT "name", doc #> ? FROM t`},
		{"postgresql", `SELECT "name"`, `SELECT "name"`},
		{"mysql", `SELECT "name"`, `SELECT ?`},
		{"mssql", "SELECT [it's] FROM t WHERE a = N'ann'", "SELECT [it's] FROM t WHERE a = ?"},
		{"cassandra", "DELETE FROM t WHERE id = ab3e4567-e89b-12d3-a456-426614174000", "DELETE FROM t WHERE id = ?"},

		// Dialects disagree on where these end.
		{"", `SELECT 'a\', 'ann'`, "SELECT …"},
		{"", `SELECT a FROM t WHERE b = 'ann`, "SELECT a FROM t WHERE b = …"},
		{"", "SELECT a # it's\n, 'ann'", "SELECT a …"},
		{"", "SELECT a /* /* */ ann */", "SELECT a …"},
		{"", "SELECT q'[it's ann]'", "SELECT …"},
		{"", "SELECT '''it's ann'''", "SELECT …"},
		{"", "SELECT 1--'\nann'", "SELECT ? …"},
		{"", "SELECT a AS [Ann's list] FROM t WHERE b = 'hunter'", "SELECT a AS …"},
		{"", "SELECT ARRAY['a', 'it''s'], b[1]", "SELECT ARRAY[?], b[?]"},
		{"", "SELECT 1; SET password = ann", "SELECT ? …"},

		{"clickhouse", "INSERT INTO t (a, format) FORMAT CSV\nann,hunter", "INSERT INTO t (a, format) FORMAT …"},
		{"", "begin isolation level serializable", "BEGIN"},
		{"", "CREATE USER ann IDENTIFIED BY hunter", "CREATE"},
		{"", "set session:ann hunter", "SET"},
		{"", "delete session:ann", "DELETE"},
		{"redis", "hgetall user:ann", "HGETALL"},
		{"redis", "select ann", "SELECT"},
		{"mongodb", `{"find": "users", "filter": {"name": "ann"}}`, ""},
		{"", "ann", ""},
		{"", "", ""},
	} {
		assert.Equal(t, c[2], summary.Statement(c[0], c[1]), c[1])
	}
}

func TestLongStatements(t *testing.T) {
	columns := strings.Repeat("e.some_column, ", 100)
	assert.Equal(t, "SELECT … FROM entries e WHERE id = ?", summary.Statement("", "SELECT "+columns+"(SELECT 1 FROM u) FROM entries e WHERE id = 1"))
	assert.Equal(t, "INSERT INTO t VALUES (?)", summary.Statement("", "INSERT INTO t VALUES (0)"+strings.Repeat(", (1, 'x')", 1000)))
	assert.Regexp(t, `^INSERT INTO t VALUES \(\?\).{0,8}…$`, summary.Statement("", "INSERT INTO t VALUES (0)"+strings.Repeat(", (1, 'x')", 1e6)))

	assert.Equal(t, "SELECT ARRAY[?] FROM t", summary.Statement("", "SELECT ARRAY['"+strings.Repeat("x", 999)+"'] FROM t"))

	long := summary.Statement("", "UPDATE t SET "+strings.Repeat("größe = 1, ", 100))
	assert.True(t, strings.HasSuffix(long, "…"), long)
	requireFitToShow(t, long)
}

func TestSpans(t *testing.T) {
	for _, c := range []struct {
		name  string
		attrs []string
		want  string
	}{
		{"query", []string{"db.query.summary", "SELECT users", "db.query.text", "SELECT 1"}, "SELECT users"},
		{"sql.conn.query", []string{"db.statement", "SELECT 1", "server.address", "db"}, "SELECT ?"},
		{"sql.conn.prepare", []string{"db.query.text", "SELECT 1"}, "prepare SELECT ?"},
		{"users.find", []string{"db.system", "mongodb", "db.statement", `{"a":"ann"}`, "db.operation", "find", "db.mongodb.collection", "users"}, "find users"},
		{"get session:ann", []string{"db.system.name", "redis"}, "get"},
		{"HTTP GET", []string{"http.request.method", "GET", "server.address", "api.example.com", "url.full", "https://api.example.com/ann"}, "GET api.example.com"},
		{"GET /ann", []string{"http.method", "GET", "http.url", "https://ann:pw@api.example.com:8443/ann?a=ann"}, "GET api.example.com"},
		{"GET /ann", []string{"http.request.method", "GET", "http.route", "/{user}", "server.address", "ann"}, "GET /{user}"},
		{"call", []string{"rpc.method", "shop.Cart/Get"}, "shop.Cart/Get"},
		{"call", []string{"rpc.service", "S3", "rpc.method", "GetObject", "http.method", "GET"}, "S3/GetObject"},
		{"send inbox.ann", []string{"messaging.system", "nats", "messaging.operation.name", "send"}, "send nats"},
		{"sql.rows", nil, "sql.rows"},
		{"s3.upload v2", nil, "s3.upload v2"},
		{"query SELECT a FROM t WHERE b = 'ann'", nil, "query SELECT a FROM t WHERE b = ?"},
		{"GET /users/ann?a=b", nil, "GET /…"},
		{"fetch https://ann:pw@example.com/ann", nil, "fetch example.com/…"},
		{"load order 42 user:7 ann@example.com name='ann lee'", nil, "load order ? ? ? name…"},
		{"GET api.example.com/reset/hunter", nil, "GET api.example.com/…"},
		{"shop.Cart/Get", nil, "shop.Cart/Get"},
		{"ALTER USER ann IDENTIFIED BY hunter", []string{"db.system", "oracle"}, "ALTER"},
		{"create order", nil, "create order"},
		{" \n", nil, "span"},
	} {
		var attrs []attribute.KeyValue
		for i := 0; i < len(c.attrs); i += 2 {
			attrs = append(attrs, attribute.String(c.attrs[i], c.attrs[i+1]))
		}
		assert.Equal(t, c.want, summary.Of(c.name, attrs))
	}
}

func requireFitToShow(t *testing.T, text string) {
	t.Helper()
	require.LessOrEqual(t, len(text), summary.MaxLen)
	require.True(t, utf8.ValidString(text), "%q", text)
	require.False(t, strings.ContainsFunc(text, unicode.IsControl), "%q", text)
}

var systems = []string{"", "postgresql", "mysql", "mssql", "oracle", "redis", "mongodb"}

func FuzzAnyText(f *testing.F) {
	for _, seed := range []string{"SELECT a FROM t WHERE b = 'c' -- d", "SELECT $", "SELECT $a$", "/*/", "INSERT INTO t VALUES ((),()", "select\xff\x00 \"", "a://b c=d"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		for _, system := range systems {
			for _, key := range []string{"db.statement", "db.query.summary", "db.operation", "none"} {
				got := summary.Of(text, []attribute.KeyValue{attribute.String("db.system", system), attribute.String(key, text)})
				require.NotEmpty(t, got)
				requireFitToShow(t, got)
			}
		}
	})
}

// FuzzLiterals writes any two texts as literals and comments, the way each database
// wants them, and looks for them in the summary.
func FuzzLiterals(f *testing.F) {
	for _, seed := range []string{"", "'", `\`, `\'`, `"`, "''", "$$", "*/", "/*", "--", "\n", "\r", "]'", "`"} {
		f.Add(seed, "x")
		f.Add("x", seed)
	}
	const secret = "hunter"
	doubled := func(quote string) func(string) string {
		return func(s string) string { return quote + strings.ReplaceAll(s, quote, quote+quote) + quote }
	}
	escaped := func(prefix, quote string) func(string) string {
		return func(s string) string {
			return prefix + quote + strings.NewReplacer(`\`, `\\`, quote, `\`+quote).Replace(s) + quote
		}
	}
	between := func(open, closing, forbidden string) func(string) string {
		return func(s string) string {
			for _, r := range forbidden {
				s = strings.ReplaceAll(s, string(r), "")
			}
			return open + s + closing
		}
	}
	dialects := map[string][]func(string) string{
		"postgresql": {doubled("'"), escaped("E", "'"), between("$$", "$$", "$"), between("$tag$", "$tag$", "g"), between("1 -- ", "\n", "\r\n"), between("1 /* /* */", " */", "*")},
		"mysql":      {escaped("", "'"), escaped("_utf8", "'"), escaped("", `"`), between("1 #", "\n", "\n"), between("1 -- ", "\n", "\n"), between("1 /* ", "*/", "*")},
		"mssql":      {doubled("'"), doubled(`"`), between("N'", "'", "'")},
		"oracle":     {doubled("'"), between("q'[", "]'", "]")},
		"spanner":    {escaped("", `"`), between("'''", " '''", `\`+"'"), between(`"""`, ` """`, `\"`)},
	}
	f.Fuzz(func(t *testing.T, a, b string) {
		for system, styles := range dialects {
			for _, first := range styles {
				for _, second := range styles {
					text := fmt.Sprintf("SELECT a FROM t WHERE b = %s AND c IN (7357, %s)", first(a+secret+b), second(b+secret+a))
					for _, told := range []string{system, ""} {
						got := summary.Statement(told, text)
						if !strings.HasPrefix(got, "SELECT a FROM t WHERE b = ") || strings.Contains(got, secret) || strings.Contains(got, "7357") {
							t.Fatalf("as %q, %q gives %q", told, text, got)
						}
					}
				}
			}
		}
	})
}

func BenchmarkStatement(b *testing.B) {
	b.ReportAllocs()
	for b.Loop() {
		summary.Statement("postgresql", "SELECT id, name, price FROM products WHERE category = $1 AND price < 100 ORDER BY name LIMIT 20")
	}
}
