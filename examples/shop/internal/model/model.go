// Package model has the types and tokens through which the shop's modules meet.
// They import this package, and never each other.
package model

import "github.com/stageline/stageline/lifecycle"

// Product is a thing for sale.
type Product struct {
	ID, Name, Blurb string
	Cents           int
}

// Region is where the visitor shops from.
type Region struct {
	Name, Symbol string
	Rate         float64
}

// The values of one request.
var (
	Visitor     = lifecycle.NewToken[string]("visitor")
	Where       = lifecycle.NewToken[Region]("region")
	Price       = lifecycle.NewToken[func(cents int) string]("price format")
	Listing     = lifecycle.NewToken[[]Product]("listing")
	Shown       = lifecycle.NewToken[Product]("product")
	Stock       = lifecycle.NewToken[int]("stock")
	Suggestions = lifecycle.NewToken[[]Product]("suggestions")
	// Notes are shown at the top of every page. Any module may add one.
	Notes = lifecycle.NewList[string]("notes")
)

// Products is the whole range, loaded once.
var Products = lifecycle.NewToken[[]Product]("products")
