package httpline

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/stageline/stageline/internal/pattern"
)

var (
	// ErrNoRequest means that a context belongs to no wrapped request.
	ErrNoRequest = errors.New("no wrapped request is under way")
	// ErrHeaderSent means that the response has begun, so its header is final.
	ErrHeaderSent = errors.New("the response's header has been sent")
)

// SetHeader sets a header of the response. It is safe for parallel commands.
// The header goes out with any answer, an error too, unless the handler replaces it.
func SetHeader(ctx context.Context, name, value string) error {
	return editHeader(ctx, headerEdit{name: name, value: value, replace: true})
}

// AddHeader is like [SetHeader], but keeps the header's other values.
func AddHeader(ctx context.Context, name, value string) error {
	return editHeader(ctx, headerEdit{name: name, value: value})
}

// SetCookie is like [AddHeader] for a cookie. An invalid cookie is an error.
func SetCookie(ctx context.Context, cookie *http.Cookie) error {
	if err := cookie.Valid(); err != nil {
		return fmt.Errorf("stageline: set a cookie: %w", err)
	}
	return AddHeader(ctx, "Set-Cookie", cookie.String())
}

type headerEdit struct {
	name, value string
	replace     bool
}

func editHeader(ctx context.Context, edit headerEdit) error {
	var err error
	switch x := exchangeOf(ctx); {
	case x == nil:
		err = ErrNoRequest
	case edit.name == "" || strings.ContainsFunc(edit.name, func(r rune) bool { return !pattern.IsTokenChar(r) }):
		err = errors.New("that is not a header's name")
	case strings.ContainsFunc(edit.value, func(r rune) bool { return r < ' ' && r != '\t' || r == 0x7f }):
		err = errors.New("the value has a control character, for which clients reject a whole response")
	default:
		x.mu.Lock()
		defer x.mu.Unlock()
		if !x.sent {
			x.edits = append(x.edits, edit)
			return nil
		}
		err = ErrHeaderSent
	}
	return fmt.Errorf("stageline: set header %q: %w", edit.name, err)
}

// applyEdits moves what commands have set into the real header. Only the
// goroutine that writes the response ever touches that.
func (x *exchange) applyEdits(final bool) {
	x.mu.Lock()
	old, edits := x.edits[:x.applied], x.edits[x.applied:]
	x.applied, x.sent = len(x.edits), x.sent || final
	x.mu.Unlock()
	if final && x.writer.interim {
		// httputil.ReverseProxy wipes the header after each 1xx that it passes on.
		for _, e := range old {
			if h := x.writer.Header(); e.replace && h.Get(e.name) == "" || !e.replace && !slices.Contains(h.Values(e.name), e.value) {
				e.apply(h)
			}
		}
	}
	for _, e := range edits {
		e.apply(x.writer.Header())
	}
}

func (e headerEdit) apply(h http.Header) {
	if e.replace {
		h.Set(e.name, e.value)
	} else {
		h.Add(e.name, e.value)
	}
}
