package redact_test

import (
	"errors"
	"io/fs"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/stageline/stageline/internal/redact"
)

func TestError(t *testing.T) {
	for text, want := range map[string]string{
		`Get "http://api/x?token=secret&a=b": EOF`: `Get "http://api/x?…": EOF`,
		`Get "http://api/x?secret": EOF`:           `Get "http://api/x?…": EOF`,
		`GET /x?token=secret failed`:               `GET /x?… failed`,
		`dial postgres://ada:secret@db/shop`:       `dial postgres://…@db/shop`,
		`is it up? ask ada@shop.example`:           `is it up? ask ada@shop.example`,
	} {
		assert.Equal(t, want, redact.Error(errors.New(text)))
	}
	assert.Empty(t, redact.Error(nil))
	assert.Equal(t, "<nil>", redact.Error((*fs.PathError)(nil)))
}
