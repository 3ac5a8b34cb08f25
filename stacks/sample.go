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
	// cutTask is the task of such a stack, which no longer shows who started it.
	cutTask = "?"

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
	s := evidence.Sample{Own: withoutMiddleware(own)}
	if waitsForGroup(own) {
		s.Children = childrenOf(own, others)
	} else if own.Kind != evidence.Channel {
		s.CallAside = slices.ContainsFunc(others, func(m member) bool {
			return (m.Kind == evidence.Network || m.Kind == evidence.Database) && taskOf(m.Frames, "") != ""
		})
	}
	s.Serial = isSerial(s, others)
	return s
}

// isSerial reports whether the command's work was on one goroutine: its own, or the
// only child that it waited for.
func isSerial(s evidence.Sample, others []member) bool {
	working := 0
	for _, m := range others {
		if slices.ContainsFunc(m.Frames, isApplication) {
			working += m.count
		}
	}
	if len(s.Children) > 0 {
		return len(s.Children) == 1 && s.Children[0].Count == 1 && working <= 1
	}
	// These two may be waits for goroutines that a library has started.
	return working == 0 && s.Own.Kind != evidence.Channel && s.Own.Kind != evidence.Lock
}

func isApplication(f evidence.Frame) bool { return f.Origin == evidence.Application }

// routers are the ends of the names of the functions in which well-known routers call a handler.
var routers = []string{"Mux).ServeHTTP", "Mux).routeHTTP", "Router).ServeHTTP", "Engine).ServeHTTP", "Echo).ServeHTTP"}

// withoutMiddleware keeps what lies around a router from being named for a handler
// that is a library's, such as a reverse proxy or a file server.
func withoutMiddleware(s *evidence.Stack) *evidence.Stack {
	i := slices.IndexFunc(s.Frames, func(f evidence.Frame) bool {
		return isApplication(f) || slices.ContainsFunc(routers, func(name string) bool { return strings.HasSuffix(f.Function, name) })
	})
	if i < 0 || isApplication(s.Frames[i]) {
		return s
	}
	frames := slices.Clone(s.Frames)
	for k := i + 1; k < len(frames); k++ {
		frames[k].Origin = evidence.Runtime
	}
	return &evidence.Stack{Frames: frames, Kind: s.Kind}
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
	if inCoroutineSwitch(own.Frames) {
		return pulledFrom(others)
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

// inCoroutineSwitch reports a goroutine that waits in the next or the yield of iter.Pull.
func inCoroutineSwitch(frames []evidence.Frame) bool {
	return len(frames) > 0 && frames[0].Function == "runtime.coroswitch"
}

// pulledFrom returns the index of the goroutine on which iter.Pull runs the iterator
// that is being waited for, or -1 if that is in doubt.
func pulledFrom(others []member) int {
	var working, pulling []int
	for i, m := range others {
		n := len(m.Frames)
		if n < 2 || m.Frames[n-1].Function != "runtime.corostart" {
			continue
		}
		switch {
		case !inCoroutineSwitch(m.Frames):
			working = append(working, slices.Repeat([]int{i}, m.count)...)
		case !strings.HasPrefix(m.Frames[1].Function, m.Frames[n-2].Function+"."): // it is not idle in yield
			pulling = append(pulling, slices.Repeat([]int{i}, m.count)...)
		}
	}
	switch {
	case len(working) != 1 || len(pulling) > 1:
		return -1
	case len(pulling) == 1:
		return pulling[0]
	}
	return working[0]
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
		task, cut := taskOf(m.Frames, starter), len(m.Frames) >= cutDepth
		if cut {
			task = cutTask
		}
		// One that waits for a group of its own is represented by that group's members.
		if task == "" || waitsForGroup(m.Stack) {
			continue
		}
		if cut || starter == "" || packageOf(m.Frames[len(m.Frames)-1].Function) == starter {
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
