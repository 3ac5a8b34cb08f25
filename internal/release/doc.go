// Package release has no code. Its tests hold the project to its promises: the
// public surface only grows, and the docs show code that compiles.
package release
