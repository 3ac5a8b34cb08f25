// Package faults stands in for the databases and services that a real shop
// would wait for, and lets a visitor break them.
package faults

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"time"
)

// Modules can be broken, each in any of Modes.
var (
	Modules = []string{"session", "region", "catalog", "recommendations", "audit"}
	Modes   = []string{"ok", "slow", "fail", "stuck"}
)

// slowBy is past every budget of the shop.
const slowBy = 700 * time.Millisecond

// Board holds each module's mode, for all visitors. Its zero value is all ok.
type Board struct {
	mu      sync.Mutex
	modes   map[string]string
	changed chan struct{}
}

// Set changes a module's mode, which also frees the commands that were stuck.
func (b *Board) Set(module, mode string) error {
	if !slices.Contains(Modules, module) || !slices.Contains(Modes, mode) {
		return fmt.Errorf("want a module of %v and a mode of %v", Modules, Modes)
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.modes == nil {
		b.modes = map[string]string{}
	}
	b.modes[module] = mode
	if b.changed != nil {
		close(b.changed)
		b.changed = nil
	}
	return nil
}

// Mend sets every module to ok.
func (b *Board) Mend() {
	for _, module := range Modules {
		_ = b.Set(module, "ok") // both are valid
	}
}

// Mode returns a module's mode.
func (b *Board) Mode(module string) string {
	mode, _ := b.watch(module)
	return mode
}

func (b *Board) watch(module string) (string, <-chan struct{}) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.changed == nil {
		b.changed = make(chan struct{})
	}
	if mode, ok := b.modes[module]; ok {
		return mode, b.changed
	}
	return "ok", b.changed
}

// Work takes about as long as usual, unless the module is broken.
func (b *Board) Work(ctx context.Context, module string, usual time.Duration) error {
	for {
		switch mode, changed := b.watch(module); mode {
		case "fail":
			return fmt.Errorf("the %s backend refused the connection", module)
		case "slow":
			return Pause(ctx, usual+slowBy)
		case "stuck":
			select {
			case <-changed:
			case <-ctx.Done():
				return ctx.Err()
			}
		default:
			return Pause(ctx, usual)
		}
	}
}

// Pause waits for d and up to a quarter more, so that charts have a shape.
func Pause(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d + rand.N(d/4+1)): //nolint:gosec // Jitter.
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
