package redact_test

import (
	"errors"
	"io/fs"
	"net/url"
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

func TestURLsThatWereNotEscaped(t *testing.T) {
	for address, want := range map[string]string{
		`http://api/x?q=red shoes&token=secret`:       `http://api/x?…`,
		`http://api/x?filter={"a":"\\"}&token=secret`: `http://api/x?…`,
		`/x?q=red shoes&token=secret`:                 `/x?…`,
		`http://api/x#access_token=secret`:            `http://api/x#…`,
		`postgres://ada:p@secret@db/shop`:             `postgres://…@db/shop`,
		`postgres://ada@example.com:secret@db/shop`:   `postgres://…@db/shop`,
		`http://api/@ada`:                             `http://api/@ada`,
	} {
		assert.Equal(t, `Get "`+want+`": no "way"`, redact.Error(&url.Error{Op: "Get", URL: address, Err: errors.New(`no "way"`)}))
	}
}
