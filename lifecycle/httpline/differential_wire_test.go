package httpline_test

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/httpline"
)

// plainConn hides every method of a connection but those of net.Conn.
type plainConn struct{ net.Conn }

type plainListener struct{ net.Listener }

func (l plainListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	return plainConn{conn}, err
}

var dateHeader = regexp.MustCompile(`Date: [^\r]*\r\n`)

// Odd clients meet odd servers, and must get the same bytes from a handler whether it
// is bare, wrapped, or wrapped with commands.
func TestWrappedEqualsUnwrappedForAnyClientAndServer(t *testing.T) {
	testkit.CaptureLog(t)
	handler := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case "/waits": // for the client to close its half
			<-r.Context().Done()
		case "/refuses":
			w.WriteHeader(http.StatusForbidden)
			return
		case "/large":
			_, _ = io.Copy(w, io.LimitReader(zeros{}, 300<<10))
		}
		body, err := io.ReadAll(r.Body)
		_, _ = fmt.Fprintf(w, "%s %q failed=%v %v %v", r.URL, body, err != nil, r.Trailer, r.Context().Value(http.LocalAddrContextKey) != nil)
	})
	pause := func(context.Context) error { time.Sleep(ms); return nil }
	wrapped := map[string]http.Handler{
		"wrapped": httpline.Wrap(testkit.App(t), handler),
		"with commands": httpline.Wrap(testkit.App(t, lifecycle.On(user, "a", pause), lifecycle.On(page, "b", pause),
			lifecycle.On(clearing, "c", testkit.Nothing)), handler),
	}

	const closing = " HTTP/1.1\r\nHost: x\r\nConnection: close\r\n"
	send := func(request string, halfClose bool) func(*net.TCPConn) io.Reader {
		return func(conn *net.TCPConn) io.Reader {
			if _, _ = io.WriteString(conn, request); halfClose {
				_ = conn.CloseWrite()
			}
			return conn
		}
	}
	clients := map[string]func(*net.TCPConn) io.Reader{
		"closes its half":      send("GET /waits HTTP/1.1\r\nHost: x\r\n\r\n", true),
		"stops within a body":  send("POST /"+closing+"Content-Length: 9\r\n\r\nhalf", true),
		"pipelines":            send("POST /1 HTTP/1.1\r\nHost: x\r\nContent-Length: 2\r\n\r\nhiGET /2 HTTP/1.1\r\nHost: x\r\n\r\nGET /3"+closing+"\r\n", false),
		"speaks HTTP/1.0":      send("GET /large HTTP/1.0\r\n\r\n", false),
		"sends a late trailer": send("POST /"+closing+"Transfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\nSum: 1\r\n\r\n", false),
		"breaks a chunk":       send("POST /"+closing+"Transfer-Encoding: chunked\r\n\r\n2\r\nhi\r\nzz\r\n", true),
		"expects 100":          send("POST /"+closing+"Expect: 100-continue\r\nContent-Length: 2\r\n\r\nhi", false),
		"expects 100 in vain":  send("POST /refuses HTTP/1.1\r\nHost: x\r\nExpect: 100-continue\r\nContent-Length: 2\r\n\r\n", true),
		"reads slowly": func(conn *net.TCPConn) io.Reader {
			return bufio.NewReaderSize(send("GET /large"+closing+"\r\n", false)(conn), 16)
		},
	}
	servers := map[string]func(*httptest.Server){
		"plain": func(*httptest.Server) {},
		"with timeouts": func(s *httptest.Server) {
			s.Config.ReadTimeout, s.Config.WriteTimeout, s.Config.IdleTimeout = time.Minute, time.Minute, time.Minute
		},
		"whose write timeout has passed": func(s *httptest.Server) { s.Config.WriteTimeout = 1 },
		"with its own connections":       func(s *httptest.Server) { s.Listener = plainListener{s.Listener} },
		"whose context has ended": func(s *httptest.Server) {
			ctx, cancel := context.WithCancel(context.Background())
			cancel()
			s.Config.BaseContext = func(net.Listener) context.Context { return ctx }
		},
		"whose context has expired": func(s *httptest.Server) {
			ctx, cancel := context.WithTimeout(context.Background(), 0)
			defer cancel()
			s.Config.BaseContext = func(net.Listener) context.Context { return ctx }
		},
		"that limits bodies": func(s *httptest.Server) { s.Config.Handler = http.MaxBytesHandler(s.Config.Handler, 1) },
	}

	for server, configure := range servers {
		t.Run(server, func(t *testing.T) {
			answers := func(h http.Handler) map[string]string {
				s := httptest.NewUnstartedServer(h)
				s.Config.ErrorLog = log.New(io.Discard, "", 0)
				configure(s)
				s.Start()
				defer s.Close()
				got := map[string]string{}
				for name, client := range clients {
					conn, err := net.Dial("tcp", s.Listener.Addr().String())
					require.NoError(t, err)
					_ = conn.SetDeadline(time.Now().Add(testkit.Patience))
					reply, _ := io.ReadAll(client(conn.(*net.TCPConn))) // a reset shows as missing bytes
					_ = conn.Close()
					got[name] = strings.ReplaceAll(dateHeader.ReplaceAllString(string(reply), ""), "\x00", "") + fmt.Sprint(len(reply))
				}
				return got
			}
			bare := answers(handler)
			if server == "plain" {
				require.Contains(t, bare["closes its half"], "200 OK")
			}
			for how, h := range wrapped {
				assert.Equal(t, bare, answers(h), how)
			}
		})
	}
}
