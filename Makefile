# Tools are built from their own modules into a folder outside the checkout,
# named after their pins, so that a new pin builds anew.
PINS := $(shell cat tools/*/go.mod tools/*/go.sum | cksum | cut -d' ' -f1)
export STAGELINE_TOOLS ?= $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/stageline/tools-$(PINS)

LINT       := $(STAGELINE_TOOLS)/golangci-lint
BENCHSTAT  := $(STAGELINE_TOOLS)/benchstat
JAEGER     := $(STAGELINE_TOOLS)/jaeger
PROMETHEUS := $(STAGELINE_TOOLS)/prometheus
MODULES    := . test dashboards
WASM       := ./lifecycle ./lifecycle/spa ./examples/spa/internal/client

FUZZTIME ?= 20s
CHECKS   ?= 5000
ROUNDS   ?= 10
ROW      ?= routed/start

.PHONY: help run test race stress vet lint tidy differential neighbours causes faults scale fuzz \
	allocations browser install dashboards stack e2e surface bench profile

help: ## list the targets
	@awk -F':.*## ' '/^[a-z0-9]+:.*## /{printf "%-14s%s\n", $$1, $$2}' Makefile

run: ## the demo shop, with traffic
	go run ./examples/shop -traffic

test: ## the tests that need only Go, the field cases among them
	go test ./...

race: ## those under the race detector
	go test -race ./...

stress: ## those twenty times over
	go test -race -count=20 ./...

vet: ## type-check every module, and the browser's packages for js/wasm
	set -e; for m in $(MODULES); do go -C $$m vet ./...; done
	GOOS=js GOARCH=wasm go vet $(WASM)

lint: $(LINT) ## golangci-lint on all code
	set -e; for m in $(MODULES); do (cd $$m && $(LINT) run ./...); done
	GOOS=js GOARCH=wasm $(LINT) run $(WASM)

tidy: ## fail if a go.mod is not tidy
	set -e; for m in $(MODULES); do go -C $$m mod tidy -diff; done

differential: ## many more random handlers, bare against wrapped (CHECKS, RAPID_SEED)
	go test ./lifecycle/httpline -run TestWrappedEqualsUnwrapped -rapid.checks=$(CHECKS)

neighbours: ## chi, gin, echo, otelhttp, promhttp, WebSockets and event streams
	go -C test test -race ./neighbours

causes: ## the cause of each fault, in a service on real PostgreSQL
	go -C test test -count=1 ./causes

faults: ## a bounded load while collector, scraper, clients and commands misbehave
	go -C test test -race -count=1 -v -run TestFaults ./soak

scale: ## a million requests leave nothing behind
	go -C test test -count=1 -v -run TestAMillion ./soak

fuzz: ## each fuzz test for FUZZTIME
	set -e; git grep '^func Fuzz' -- '*_test.go' | sed -E 's|/[^/]*:func ([A-Za-z]+).*| \1|' | while read -r dir name; do \
		go test ./$$dir -run '^$$' -fuzz "^$$name\$$" -fuzztime $(FUZZTIME) -fuzzminimizetime 2s; \
	done

allocations: ## the allocation counts that stand for the speed targets
	go -C test test ./bench/...

browser: ## the viewer, the spa example and Server-Timing in Chromium
	go -C test test -count=1 ./browser

install: ## use the module from outside, through git and from a zip
	go -C test test -count=1 ./release

dashboards: ## regenerate the Grafana and Prometheus files
	go -C dashboards run .

stack: $(JAEGER) $(PROMETHEUS) ## check those files, their rules and the compose file
	go -C dashboards test -count=1 ./...

e2e: $(JAEGER) $(PROMETHEUS) ## services, real Jaeger and real Prometheus on loopback
	go -C test test -count=1 -v -timeout 20m ./e2e

surface: ## add new public names to docs/surface.txt
	go test ./internal/release -run TestSurface -update

bench: $(BENCHSTAT) ## stageline beside its peers, as ratios (ROUNDS, BASE)
	test/bench/run $(BENCHSTAT) $(ROUNDS) $(BASE)

profile: ## write cpu.out, the CPU profile of one row of that (ROW)
	go -C test run ./bench/cost -row '$(ROW)' -rounds 1 -time 10s -cpuprofile $(CURDIR)/cpu.out
	go tool pprof -top -cum -nodecount=60 cpu.out

$(LINT):
	go -C tools/lint build -o $@ github.com/golangci/golangci-lint/v2/cmd/golangci-lint

$(BENCHSTAT):
	go -C tools/lint build -o $@ golang.org/x/perf/cmd/benchstat

$(JAEGER):
	go -C tools/jaeger build -o $@ github.com/jaegertracing/jaeger/cmd/jaeger

$(PROMETHEUS):
	go -C tools/prometheus build -tags remove_all_sd -o $(@D)/promtool github.com/prometheus/prometheus/cmd/promtool
	go -C tools/prometheus build -tags remove_all_sd -o $@ github.com/prometheus/prometheus/cmd/prometheus
