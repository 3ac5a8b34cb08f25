// Command dashboards writes stageline's Grafana dashboards and its alerts, the
// latter for Grafana, for Prometheus and for the Prometheus Operator.
//
// Run in its own folder with no flags, it rewrites the committed files. With
// flags it writes a copy whose links and data source fit another site:
//
//	go run . -out /tmp/stageline -jaeger-url https://jaeger.example.com
package main

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
)

func main() {
	if err := run(os.Args[1:]); err != nil {
		fmt.Fprintln(os.Stderr, "dashboards:", err)
		os.Exit(1)
	}
}

func run(args []string) error {
	s := composeSite()
	flags := flag.NewFlagSet("dashboards", flag.ContinueOnError)
	out := flags.String("out", ".", "`folder` to write into")
	flags.StringVar(&s.grafanaURL, "grafana-url", s.grafanaURL, "Grafana's `address` in a browser, for links in Prometheus alerts")
	flags.StringVar(&s.jaegerURL, "jaeger-url", s.jaegerURL, "Jaeger's `address` in a browser, for links to traces")
	flags.StringVar(&s.datasourceUID, "datasource-uid", s.datasourceUID, "`uid` of the Prometheus data source that Grafana's alerts query")
	if err := flags.Parse(args); err != nil {
		if errors.Is(err, flag.ErrHelp) {
			return nil
		}
		return err
	}
	if flags.NArg() > 0 {
		return fmt.Errorf("unexpected argument %q; name the output folder with -out", flags.Arg(0))
	}
	s, err := s.checked()
	if err != nil {
		return err
	}
	files, err := generate(s)
	if err != nil {
		return err
	}
	for name, content := range files {
		if err := write(filepath.Join(*out, filepath.FromSlash(name)), content); err != nil {
			return err
		}
	}
	return nil
}

// write leaves the file readable by all: Grafana and Prometheus read it from
// containers that run as other users.
//
//nolint:gosec // the wide permissions are the point
func write(path string, content []byte) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	return os.WriteFile(path, content, 0o644)
}
