package stacks

import (
	"cmp"
	"slices"
	"strings"

	"github.com/stageline/stageline/internal/evidence"
)

const (
	// maxChildren is the most stacks of children that one sample keeps.
	maxChildren = 16
	// cutDepth is the length from which a stack may have lost its outer frames. The
	// runtime keeps 128, and a profile leaves out a few of those.
	cutDepth = 120

	errgroupPackage = "golang.org/x/sync/errgroup"
)

// isEngine reports a function through which the engine calls a command or a handler.
func isEngine(f evidence.Frame) bool {
	return f.Function == ownModule+"/lifecycle.(*invocation).run" || f.Function == ownModule+"/lifecycle.(*Call).runAnswer"
}

// member is goroutines that carry the labels of a command, or of a run that began
// depth levels inside it.
type member struct {
	goroutines
	depth int
}

// commandFrames returns the frames inside the command, if this is its own goroutine.
func (m member) commandFrames() ([]evidence.Frame, bool) {
	passed := 0
	for i, f := range m.Frames {
		if !isEngine(f) {
			continue
		}
		if passed == m.depth {
			return withoutOuterRuntime(m.Frames[:i]), true
		}
		passed++
	}
	return nil, false
}

func withoutOuterRuntime(frames []evidence.Frame) []evidence.Frame {
	for i, f := range slices.Backward(frames) {
		if f.Origin != evidence.Runtime {
			return frames[:i+1]
		}
	}
	return frames
}

// sampleOf picks the evidence from all that carry a command's labels. Goroutines
// inherit labels, so most of them are only connections that the command once opened.
func sampleOf(members []member) evidence.Sample {
	own, others := ownGoroutine(members)
	if own == nil {
		return evidence.Sample{}
	}
	for {
		i := delegate(own, others)
		if i < 0 {
			break
		}
		own = &evidence.Stack{Frames: slices.Concat(others[i].Frames, own.Frames), Kind: others[i].Kind}
		others = slices.Delete(others, i, i+1)
	}
	s := evidence.Sample{Own: own}
	if waitsForGroup(own) {
		s.Children = childrenOf(own, others)
	} else if own.Kind != evidence.Channel {
		s.CallAside = slices.ContainsFunc(others, func(m member) bool {
			return (m.Kind == evidence.Network || m.Kind == evidence.Database) && taskOf(m.Frames, "") != ""
		})
	}
	return s
}

// ownGoroutine returns nil unless exactly one goroutine can be the command's.
func ownGoroutine(members []member) (own *evidence.Stack, others []member) {
	for _, isOwn := range []func(member) ([]evidence.Frame, bool){
		member.commandFrames,
		func(m member) ([]evidence.Frame, bool) { return m.Frames, len(m.Frames) >= cutDepth },
	} {
		found := 0
		others = others[:0]
		for _, m := range members {
			if frames, ok := isOwn(m); ok {
				own, found = &evidence.Stack{Frames: frames, Kind: kindOf(frames)}, found+m.count
			} else {
				others = append(others, m)
			}
		}
		if found == 1 {
			return own, others
		}
		if found > 1 {
			break
		}
	}
	return nil, nil
}

// delegate returns the index of the goroutine to which own has handed its work, as
// http.TimeoutHandler does, or -1. That is a closure of the function that waits.
// The application may start a closure and then wait for something else, so its own
// count only if they serve HTTP.
func delegate(own *evidence.Stack, others []member) int {
	if own.Kind != evidence.Channel {
		return -1
	}
	waiter, found := waiterOf(own.Frames), -1
	for i, m := range others {
		if len(m.Frames) == 0 || !strings.HasPrefix(m.Frames[len(m.Frames)-1].Function, waiter.Function+".") {
			continue
		}
		if !slices.ContainsFunc(m.Frames, func(f evidence.Frame) bool {
			return strings.HasSuffix(f.Function, ".ServeHTTP") || waiter.Origin != evidence.Application && f.Origin == evidence.Application
		}) {
			continue
		}
		if found >= 0 || m.count > 1 {
			return -1
		}
		found = i
	}
	return found
}

// waitsForGroup reports a wait for a sync.WaitGroup, or for room in an errgroup.
// singleflight uses a WaitGroup too, but to wait for another request.
func waitsForGroup(s *evidence.Stack) bool {
	pkg := packageOf(waiterOf(s.Frames).Function)
	if s.Kind == evidence.Channel {
		return pkg == errgroupPackage
	}
	return s.Kind == evidence.Lock && !strings.HasSuffix(pkg, "singleflight") &&
		slices.ContainsFunc(s.Frames, func(f evidence.Frame) bool { return f.Function == "sync.(*WaitGroup).Wait" })
}

// taskOf returns the function that a goroutine was started to run, or "" if neither
// the application nor the package starter has started it.
func taskOf(frames []evidence.Frame, starter string) string {
	frames = withoutOuterRuntime(frames) // sync.WaitGroup.Go
	if len(frames) == 0 {
		return ""
	}
	root := frames[len(frames)-1]
	if root.Origin == evidence.Application {
		return root.Function
	}
	pkg := packageOf(root.Function)
	if pkg != starter && pkg != errgroupPackage {
		return ""
	}
	for _, f := range slices.Backward(frames) {
		if f.Origin != evidence.Runtime && !beneath(packageOf(f.Function), pkg) {
			return f.Function
		}
	}
	return root.Function
}

// childrenOf returns the goroutines that own, which waits for a group, may be waiting for.
func childrenOf(own *evidence.Stack, others []member) []evidence.Child {
	// A library's group, such as an errgroup, has only the goroutines that it started.
	var starter string
	if waiter := waiterOf(own.Frames); waiter.Origin != evidence.Application {
		starter = packageOf(waiter.Function)
	}
	var children []evidence.Child
	for _, m := range others {
		task := taskOf(m.Frames, starter)
		// One that waits for a group of its own is represented by that group's members.
		if task == "" || waitsForGroup(m.Stack) {
			continue
		}
		if starter == "" || packageOf(m.Frames[len(m.Frames)-1].Function) == starter {
			children = append(children, evidence.Child{Stack: m.Stack, Count: m.count, Task: task})
		}
	}
	if len(children) <= maxChildren {
		return children
	}
	// The most common stack of each task comes first, so that no task is lost to a larger one.
	slices.SortStableFunc(children, func(a, b evidence.Child) int { return cmp.Compare(b.Count, a.Count) })
	var first, rest []evidence.Child
	seen := map[string]bool{}
	for _, c := range children {
		if seen[c.Task] {
			rest = append(rest, c)
		} else {
			first, seen[c.Task] = append(first, c), true
		}
	}
	return slices.Clone(append(first, rest...)[:maxChildren])
}
