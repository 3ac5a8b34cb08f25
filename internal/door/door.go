// Package door lets stageline's own packages reach what another's type does
// not export, so that the seams between them are typed and yet no promise to users.
package door

// Door is embedded, under an unexported alias, by the type that it opens.
type Door[T any] struct{ inside T }

// To returns a door that leads to inside.
func To[T any](inside T) Door[T] { return Door[T]{inside} }

func (d *Door[T]) open() T { return d.inside }

// Open returns what lies behind the door that v embeds.
func Open[T any](v interface{ open() T }) T { return v.open() }
