package stacks

import (
	"slices"
	"strings"

	"github.com/stageline/stageline/internal/evidence"
)

// kindOf tells from its frames what a goroutine was doing. A profile has no wait
// reasons, but the innermost frames show how it waits, and those further out for what.
func kindOf(frames []evidence.Frame) evidence.Kind {
	kind := waitOf(frames)
	if kind == evidence.CPU {
		return kind
	}
	waiter := waiterOf(frames)
	pkg := packageOf(waiter.Function)
	switch {
	case kind == evidence.Channel && waitsForConnection(frames, waiter.Function):
		return evidence.Pool
	case inDatabaseCall(frames):
		return evidence.Database
	case kind == evidence.Network && pkg == "os":
		return evidence.System // a pipe or a terminal
	case kind == evidence.Sleep || strings.Contains(waiter.Function, "timeoutHandler"):
		return kind
	case beneath(pkg, "net", "crypto/tls", "golang.org/x/net/http2", "google.golang.org/grpc"):
		// These clients wait on a channel while another goroutine reads the socket.
		return evidence.Network
	}
	return kind
}

// waitOf looks only at the frames of the runtime at the top.
func waitOf(frames []evidence.Frame) evidence.Kind {
	if len(frames) == 0 {
		return evidence.CPU
	}
	if inCoroutineSwitch(frames) {
		return evidence.Channel
	}
	if top := frames[0].Function; top != "runtime.gopark" {
		if top == "runtime.cgocall" || beneath(packageOf(top), "syscall", "internal/runtime/syscall", "internal/syscall", "golang.org/x/sys") {
			return evidence.System
		}
		return evidence.CPU
	}
	for _, f := range frames[1:] {
		switch name := f.Function; {
		case f.Origin != evidence.Runtime, name == "runtime.mallocgc", name == "runtime.GC":
			return evidence.CPU // held up by the garbage collector
		case name == "time.Sleep":
			return evidence.Sleep
		case name == "runtime.netpollblock":
			return evidence.Network
		case name == "runtime.chanrecv", name == "runtime.chansend", name == "runtime.selectgo", name == "runtime.block":
			return evidence.Channel
		case beneath(packageOf(name), "sync", "internal/sync", "internal/poll"):
			return evidence.Lock
		}
	}
	return evidence.CPU
}

// waiterOf returns the innermost frame that is not the runtime's, or the zero Frame.
func waiterOf(frames []evidence.Frame) evidence.Frame {
	for _, f := range frames {
		if f.Origin != evidence.Runtime {
			return f
		}
	}
	return evidence.Frame{}
}

func waitsForConnection(frames []evidence.Frame, waiter string) bool {
	if waiter == "database/sql.(*DB).conn" {
		return true
	}
	return packageOf(waiter) == "golang.org/x/sync/semaphore" && slices.ContainsFunc(frames, func(f evidence.Frame) bool {
		return beneath(packageOf(f.Function), "github.com/jackc/puddle")
	})
}

// inDatabaseCall leaves out a function of the application that pgx has called back,
// as pgx.BeginFunc does: what that waits for is its own affair.
func inDatabaseCall(frames []evidence.Frame) bool {
	calledBack := false
	for _, f := range frames {
		switch pkg := packageOf(f.Function); {
		case f.Origin == evidence.Application:
			calledBack = true
		case pkg == "database/sql" && f.Function != "database/sql.(*Conn).Raw":
			return true
		case beneath(pkg, "github.com/jackc/pgx", "github.com/jackc/pgconn") && (!calledBack || strings.HasSuffix(pkg, "/pgconn")):
			return true
		}
	}
	return false
}
