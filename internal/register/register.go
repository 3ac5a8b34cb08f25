// Package register adds collectors to a registry that others may share.
package register

import (
	"errors"
	"fmt"

	"github.com/prometheus/client_golang/prometheus"
)

// Batch registers several collectors: all of them, or none.
type Batch struct {
	To    prometheus.Registerer
	added []prometheus.Collector
	errs  []error
}

// Add registers c, and returns it or the like collector that was there before.
func Add[C prometheus.Collector](b *Batch, name string, c C) C {
	err := b.To.Register(c)
	if err == nil {
		b.added = append(b.added, c)
		return c
	}
	if already, ok := errors.AsType[prometheus.AlreadyRegisteredError](err); ok {
		if existing, ok := already.ExistingCollector.(C); ok {
			return existing
		}
	}
	b.errs = append(b.errs, fmt.Errorf("stageline: the registry already has a different %s; use the same options, or another registry: %w", name, err))
	return c
}

// Finish returns every clash, and after one takes back what the batch added.
func (b *Batch) Finish() error {
	if b.errs != nil {
		for _, c := range b.added {
			b.To.Unregister(c)
		}
	}
	return errors.Join(b.errs...)
}
