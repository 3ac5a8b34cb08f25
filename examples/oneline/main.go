// Oneline is a plain service in which one line was changed: http.ListenAndServe
// became stageline.ListenAndServe. Ask it for /report, and its log says why that
// was slow:
//
//	go run ./examples/oneline
//	curl http://127.0.0.1:8080/report
package main

import (
	"flag"
	"fmt"
	"log"
	"net/http"
	"time"

	"github.com/stageline/stageline"
)

func main() {
	addr := flag.String("addr", "127.0.0.1:8080", "where to listen")
	flag.Parse()

	mux := http.NewServeMux()
	mux.HandleFunc("GET /hello", func(w http.ResponseWriter, _ *http.Request) {
		_, _ = fmt.Fprintln(w, "hello")
	})
	mux.HandleFunc("GET /report", func(w http.ResponseWriter, _ *http.Request) {
		_, _ = fmt.Fprintln(w, countOrders(), "orders")
	})

	if err := stageline.ListenAndServe(*addr, mux); err != nil {
		log.Fatal(err)
	}
}

// countOrders takes longer than the 500 ms that a request has by default.
func countOrders() int {
	time.Sleep(time.Second)
	return 42
}
