//go:build unix

// Command cost measures the CPU that a whole process spends on each request, the
// export of its spans included. "make bench" runs it.
//
// Each contender runs in a process of its own, and sends OTLP over HTTP to a sink
// in this one. A measurement counts only if the sink got every span.
package main

import (
	"bytes"
	"encoding/json"
	"flag"
	"fmt"
	"net/http/httptest"
	"os"
	"os/exec"
	"slices"
	"strings"
	"time"
)

var (
	rounds   = flag.Int("rounds", 10, "how often each contender runs")
	duration = flag.Duration("time", time.Second, "how long a contender is measured in each round")
	only     = flag.String("row", "", "run only one kind of work, such as routed, or one contender, such as routed/start")
	profile  = flag.String("cpuprofile", "", "write a CPU profile of the one contender that -row names")
	base     = flag.String("base", "", "this program built against another revision, to compare the own-provider route with")
	child    = flag.String("child", "", "be this contender, and print its measurement")
)

func main() {
	flag.Parse()
	run := compare
	if *child != "" {
		run = beChild
	}
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "cost:", err)
		os.Exit(1)
	}
}

func beChild() error {
	i := slices.IndexFunc(contenders, func(c contender) bool { return c.name() == *child })
	if i < 0 {
		return fmt.Errorf("no contender is named %q", *child)
	}
	m, err := measure(contenders[i])
	if err != nil {
		return err
	}
	return json.NewEncoder(os.Stdout).Encode(m)
}

func compare() error {
	var chosen []contender
	var names []string
	for _, c := range contenders {
		names = append(names, c.name())
		if (c.name() == *only || c.work.name == *only || *only == "") && (c.setup != onBase || *base != "") {
			chosen = append(chosen, c)
		}
	}
	if len(chosen) == 0 || *profile != "" && len(chosen) > 1 {
		return fmt.Errorf("-row is %q; name one of %s", *only, strings.Join(names, ", "))
	}
	if *rounds < 1 {
		return fmt.Errorf("-rounds is %d; it must be at least 1", *rounds)
	}
	// Each round runs every contender once, so that a machine that drifts treats them all alike.
	results := results{}
	for round := range *rounds {
		fmt.Fprintf(os.Stderr, "whole process, round %d of %d\n", round+1, *rounds)
		for _, c := range chosen {
			m, err := runChild(c)
			if err != nil {
				return fmt.Errorf("%s: %w", c.name(), err)
			}
			results[c.name()] = append(results[c.name()], m)
		}
	}
	return results.print(os.Stdout, chosen)
}

func runChild(c contender) (m measurement, err error) {
	sink := &sink{}
	server := httptest.NewServer(sink)
	defer server.Close()

	program, name := *base, contender{work: c.work, setup: ownProvider}.name()
	if c.setup != onBase {
		name = c.name()
		if program, err = os.Executable(); err != nil {
			return m, err
		}
	}
	cmd := exec.Command(program, "-child", name, "-time", duration.String(), "-cpuprofile", *profile) //nolint:gosec // It is this program.
	cmd.Env = append(slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "OTEL_") }),
		"OTEL_EXPORTER_OTLP_ENDPOINT="+server.URL,
		"OTEL_TRACES_SAMPLER=parentbased_traceidratio", fmt.Sprint("OTEL_TRACES_SAMPLER_ARG=", c.ratio()))
	var log bytes.Buffer
	cmd.Stderr = &log
	out, err := cmd.Output()
	if err == nil {
		err = json.Unmarshal(out, &m)
	}
	if err == nil {
		err = sink.received().check(c, m)
	}
	if err != nil {
		return m, fmt.Errorf("%w\n%s", err, &log)
	}
	m.BytesSent = float64(sink.received().bytes) / float64(m.Requests)
	return m, nil
}
