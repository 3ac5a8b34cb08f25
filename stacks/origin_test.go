package stacks

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/stageline/stageline/internal/evidence"
)

// A test binary is built in one way only, so the other ways are given as file names.
func TestAClosureBelongsToTheModuleOfItsFile(t *testing.T) {
	app := application{"example.com/Shop"}
	for file, want := range map[string]evidence.Origin{
		"/src/shop/main.go":               evidence.Application,
		"/home/a@vendor/shop/main.go":     evidence.Application,
		"/src/vendor/shop/cmd/main.go":    evidence.Application,
		"C:/src/shop/main.go":             evidence.Application,
		"example.com/Shop/cmd/main.go":    evidence.Application,
		"./main.go":                       evidence.Application,
		"command-line-arguments/main.go":  evidence.Application,
		"example.com/Shop@v1.2.0/main.go": evidence.Application,

		"/go/pkg/mod/example.com/!shop@v1.2.0/cmd/main.go": evidence.Application,
		"/go/pkg/mod/example.com/router@v1.2.0/log.go":     evidence.Library,
		"example.com/router@v1.2.0/log.go":                 evidence.Library,
		"/src/example.com/Shop/vendor/example.com/r/l.go":  evidence.Library,
		standardRoot() + "net/http/server.go":              evidence.Standard,
	} {
		assert.Equal(t, want, app.originOf("main.main.Logger.func1", file), file)
	}
}
