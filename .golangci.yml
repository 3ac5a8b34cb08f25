version: "2"
linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - errorlint
    - forcetypeassert
    - gocritic
    - gosec
    - misspell
    - nolintlint
    - revive
    - testifylint
    - unconvert
    - usestdlibvars
  settings:
    nolintlint:
      require-explanation: true
      require-specific: true
    testifylint:
      disable:
        - float-compare # counts that come out of a scrape are exact floats
        - require-error # commands run on other goroutines, where require must not be used
  exclusions:
    rules:
      # Tests start their own servers and programs, and read their own files.
      - path: _test\.go$
        linters: [gosec, forcetypeassert]
formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [github.com/stageline/stageline]
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
