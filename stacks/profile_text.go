package stacks

import (
	"bytes"
	"errors"
	"fmt"
	"runtime"
	"runtime/pprof"
	"strconv"
	"strings"

	"github.com/stageline/stageline/internal/evidence"
)

// maxTextGroups is the number of different stacks and labels up to which the text form of a
// profile is the cheaper one. It looks up the names of every stack anew, but it has none of
// the two milliseconds and the megabyte that the encoded form takes for compression.
const maxTextGroups = 64

// profiler takes goroutine profiles, each in the form that is likely to cost less.
type profiler struct {
	// groups and goroutines are the sizes of the latest profile.
	groups, goroutines int
}

// take returns the goroutines of the commands that are wanted.
func (p *profiler) take(app application, wanted func(labels) bool) (map[labels][]goroutines, error) {
	now := runtime.NumGoroutine()
	take, read := takeProfile, readProfile
	if p.groups+max(now-p.goroutines, 0) <= maxTextGroups {
		take, read = takeTextProfile, readTextProfile
	}
	data, err := take()
	if err != nil {
		return nil, err
	}
	p.groups, p.goroutines = 0, now
	return read(data, app, func(l labels) bool { p.groups++; return wanted(l) })
}

func takeTextProfile() ([]byte, error) {
	var text bytes.Buffer
	err := pprof.Lookup("goroutine").WriteTo(&text, 1)
	return text.Bytes(), err
}

// readTextProfile is readProfile for the text form, in which a group of goroutines begins
//
//	2 @ 0x43a1ee 0x44c3c5
//	# labels: {"key":"value", "other":"value"}
//
// The names that follow leave out the runtime's frames, which tell what a goroutine
// waits for. So the addresses are looked up here.
func readTextProfile(data []byte, app application, wanted func(labels) bool) (map[labels][]goroutines, error) {
	heading, body, _ := strings.Cut(string(data), "\n")
	if !strings.HasPrefix(heading, "goroutine profile: total ") {
		return nil, errors.New("the goroutine profile has an unknown format: its heading is missing")
	}
	found, stacks := map[labels][]goroutines{}, map[string]*evidence.Stack{}
	for group := range strings.SplitSeq(strings.TrimSpace(body), "\n\n") {
		first, rest, _ := strings.Cut(group, "\n")
		number, addresses, _ := strings.Cut(first, " @")
		count, countErr := strconv.Atoi(number)
		l, labelsErr := textLabels(rest)
		err := errors.Join(countErr, labelsErr)
		if err == nil && wanted(l) {
			if stacks[addresses] == nil {
				stacks[addresses], err = stackAt(addresses, app)
			}
			found[l] = append(found[l], goroutines{stacks[addresses], max(count, 1)})
		}
		if err != nil {
			return nil, fmt.Errorf("the goroutine profile has an unknown format: %w", err)
		}
	}
	return found, nil
}

func textLabels(lines string) (l labels, err error) {
	rest, ok := strings.CutPrefix(lines, "# labels: {")
	for ok && !strings.HasPrefix(rest, "}") {
		var pair [2]string
		for i := range pair {
			quoted, err := strconv.QuotedPrefix(rest)
			if err != nil {
				return l, fmt.Errorf("a label: %w", err)
			}
			pair[i], _ = strconv.Unquote(quoted) // QuotedPrefix has checked it
			rest = strings.TrimLeft(rest[len(quoted):], ":, ")
		}
		l.set(pair[0], pair[1])
	}
	return l, nil
}

func stackAt(addresses string, app application) (*evidence.Stack, error) {
	var pcs []uintptr
	for address := range strings.FieldsSeq(addresses) {
		pc, err := strconv.ParseUint(address, 0, strconv.IntSize)
		if err != nil {
			return nil, err
		}
		pcs = append(pcs, uintptr(pc))
	}
	frames := make([]evidence.Frame, 0, len(pcs))
	for callers, more := runtime.CallersFrames(pcs), len(pcs) > 0; more; {
		var f runtime.Frame
		// The encoded form leaves out the frame that every goroutine ends in, too.
		if f, more = callers.Next(); f.Function != "runtime.goexit" {
			name := withoutTypeArguments(f.Function)
			frames = append(frames, evidence.Frame{Function: name, File: f.File, Line: f.Line, Origin: app.originOf(name, f.File)})
		}
	}
	return &evidence.Stack{Frames: frames, Kind: kindOf(frames)}, nil
}
