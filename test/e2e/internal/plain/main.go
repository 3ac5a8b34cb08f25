// Command plain is a service whose only use of stageline is its last line.
// POST /fault/{name} makes one route "slow" or another "failing"; "none" mends both.
package main

import (
	"fmt"
	"log"
	"net/http"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/stageline/stageline"
)

var slow, failing atomic.Bool

// loadReport waits for a lock that something else holds.
func loadReport() string {
	var reports sync.Mutex
	if slow.Load() {
		reports.Lock()
		time.AfterFunc(900*time.Millisecond, reports.Unlock)
	}
	reports.Lock()
	defer reports.Unlock()
	return "report"
}

func main() {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /{$}", func(http.ResponseWriter, *http.Request) {})
	mux.HandleFunc("GET /reports/{id}", func(w http.ResponseWriter, _ *http.Request) { _, _ = fmt.Fprintln(w, loadReport()) })
	mux.HandleFunc("GET /orders/{id}", func(w http.ResponseWriter, _ *http.Request) {
		if failing.Load() {
			http.Error(w, "no orders today", http.StatusInternalServerError)
		}
	})
	mux.HandleFunc("POST /fault/{name}", func(_ http.ResponseWriter, r *http.Request) {
		slow.Store(r.PathValue("name") == "slow")
		failing.Store(r.PathValue("name") == "failing")
	})
	if err := stageline.ListenAndServe(os.Args[1], mux); err != nil {
		log.Fatal(err)
	}
}
