// Package private lets stageline's packages call methods of each other's types
// that are no promise to users.
package private

// Methods is embedded, under an unexported alias, by a public type. T has the
// methods that only this module may call.
type Methods[T any] struct{ value T }

// New returns what a public type embeds to offer the methods of value.
func New[T any](value T) Methods[T] { return Methods[T]{value} }

func (m *Methods[T]) get() T { return m.value }

// Of returns the private methods of v.
func Of[T any](v interface{ get() T }) T { return v.get() }
