package main

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
)

// site is all that differs between one installation's files and another's.
type site struct {
	grafanaURL    string
	jaegerURL     string
	datasourceUID string
}

// composeSite is the site of docker-compose.yml, and of the committed files.
func composeSite() site {
	return site{
		grafanaURL:    "http://localhost:3000",
		jaegerURL:     "http://localhost:16686",
		datasourceUID: "prometheus",
	}
}

var (
	validUID = regexp.MustCompile(`^[A-Za-z0-9_-]{1,40}$`)
	// A base address has paths appended and goes into templates, so it can hold
	// no query, fragment or template syntax.
	validBaseURL = regexp.MustCompile(`^https?://[^\s/?#{}$"\x60][^\s?#{}$"\x60]*$`)
)

// checked returns the site with no trailing slashes, or all that is wrong with it.
func (s site) checked() (site, error) {
	var problems []error
	base := func(flag, url string) string {
		if !validBaseURL.MatchString(url) {
			problems = append(problems, fmt.Errorf("%s %q: want an address like https://host/path, with no query", flag, url))
		}
		return strings.TrimRight(url, "/")
	}
	s.grafanaURL = base("-grafana-url", s.grafanaURL)
	s.jaegerURL = base("-jaeger-url", s.jaegerURL)
	if !validUID.MatchString(s.datasourceUID) {
		problems = append(problems, fmt.Errorf("-datasource-uid %q: want 1 to 40 letters, digits, _ or -", s.datasourceUID))
	}
	return s, errors.Join(problems...)
}
