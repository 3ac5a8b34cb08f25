// Package names keeps text that becomes a label, a span name or an attribute
// valid, short and finite.
package names

import (
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"unicode"
	"unicode/utf8"
)

const (
	// MaxLen is the longest name, in bytes.
	MaxLen = 256
	// Overflow stands for every name that a full Set turns away.
	Overflow = "_OTHER"
	// BrowserPrefix starts the name of every line that a browser reported.
	BrowserPrefix = "browser:"
)

// Check says why s cannot be a declared name, or returns nil.
func Check(s string) error {
	switch {
	case strings.TrimSpace(s) == "":
		return errors.New("is empty")
	case len(s) > MaxLen:
		return fmt.Errorf("is %d bytes long, and the limit is %d", len(s), MaxLen)
	case !utf8.ValidString(s):
		return errors.New("is not valid UTF-8")
	case strings.ContainsFunc(s, unicode.IsControl):
		return errors.New("has a control character")
	}
	return nil
}

// Clip returns s as valid UTF-8 of at most limit bytes.
func Clip(s string, limit int) string {
	if len(s) <= limit && utf8.ValidString(s) {
		return s
	}
	s = strings.ToValidUTF8(s[:min(len(s), limit+utf8.UTFMax)], "\uFFFD")
	if len(s) > limit {
		for limit > 0 && !utf8.RuneStart(s[limit]) {
			limit--
		}
		s = s[:limit]
	}
	// A copy, so that a short value never keeps a huge one alive.
	return strings.Clone(s)
}

// Set admits a bounded number of names that turn up at run time. Looking up a
// known name takes no lock.
type Set struct {
	limit int64
	size  atomic.Int64
	known sync.Map // string -> string
	mu    sync.Mutex
}

// NewSet returns a set with room for limit names.
func NewSet(limit int) *Set { return &Set{limit: int64(limit)} }

// Admit returns a form of name that passes Check, or Overflow when the name is
// blank, or new while the set is full.
func (s *Set) Admit(name string) string {
	name = Clip(name, MaxLen)
	if clean, ok := s.load(name); ok {
		return clean
	}
	if s.size.Load() >= s.limit {
		return Overflow
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if clean, ok := s.load(name); ok {
		return clean
	}
	if s.size.Load() >= s.limit || strings.TrimSpace(name) == "" {
		return Overflow
	}
	key := strings.Clone(name)
	clean := strings.Map(func(r rune) rune {
		if unicode.IsControl(r) {
			return '_'
		}
		return r
	}, key)
	s.known.Store(key, clean)
	s.size.Add(1)
	return clean
}

func (s *Set) load(name string) (string, bool) {
	v, _ := s.known.Load(name)
	clean, ok := v.(string)
	return clean, ok
}
