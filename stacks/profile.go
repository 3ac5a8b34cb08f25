package stacks

import (
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"iter"
	"runtime/pprof"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/stageline/stageline/internal/evidence"
)

// The field numbers of pprof's profile.proto that are read here.
const (
	profileSample, profileLocation, profileFunction, profileString = 2, 4, 5, 6

	sampleLocation, sampleValue, sampleLabel = 1, 2, 3
	labelKey, labelValue                     = 1, 2
	locationID, locationLine                 = 1, 4
	lineFunction, lineNumber                 = 1, 2
	functionID, functionName, functionFile   = 1, 2, 4
)

// labels identifies one command of one run.
type labels struct{ run, stage, command string }

// set ignores a label that is not ours.
func (l *labels) set(key, value string) {
	switch key {
	case runLabel:
		l.run = value
	case stageLabel:
		l.stage = value
	case commandLabel:
		l.command = value
	}
}

// goroutines are those of a profile that have the same stack and the same labels.
type goroutines struct {
	*evidence.Stack
	count int
}

// takeProfile returns the process's goroutine profile, as an encoded profile.proto.
func takeProfile() ([]byte, error) {
	var zipped bytes.Buffer
	if err := pprof.Lookup("goroutine").WriteTo(&zipped, 0); err != nil {
		return nil, err
	}
	r, err := gzip.NewReader(&zipped)
	if err != nil {
		return nil, err
	}
	return io.ReadAll(r)
}

// profile reads an encoded profile. It decodes only the stacks that are asked for,
// and each of those once.
type profile struct {
	app                  application
	strings              []string
	locations, functions map[uint64][]byte
	frames               map[uint64][]evidence.Frame // by location
	stacks               map[string]*evidence.Stack  // by the list of locations
	err                  error
}

// readProfile returns the goroutines of the commands that are wanted.
func readProfile(data []byte, app application, wanted func(labels) bool) (map[labels][]goroutines, error) {
	p := &profile{
		app: app, locations: map[uint64][]byte{}, functions: map[uint64][]byte{},
		frames: map[uint64][]evidence.Frame{}, stacks: map[string]*evidence.Stack{},
	}
	var samples [][]byte
	for f := range p.fields(data) {
		switch f.number {
		case profileSample:
			samples = append(samples, f.bytes)
		case profileLocation:
			p.locations[p.integer(f.bytes, locationID)] = f.bytes
		case profileFunction:
			p.functions[p.integer(f.bytes, functionID)] = f.bytes
		case profileString:
			p.strings = append(p.strings, string(f.bytes))
		}
	}
	found := map[labels][]goroutines{}
	for _, sample := range samples {
		if l := p.labels(sample); wanted(l) {
			count, _ := protowire.ConsumeVarint(p.integers(sample, sampleValue))
			found[l] = append(found[l], goroutines{p.stack(p.integers(sample, sampleLocation)), max(toInt(count), 1)})
		}
	}
	if p.err != nil {
		return nil, fmt.Errorf("the goroutine profile has an unknown format: %w", p.err)
	}
	return found, nil
}

func (p *profile) labels(sample []byte) (l labels) {
	for f := range p.fields(sample) {
		if f.number == sampleLabel {
			l.set(p.text(f.bytes, labelKey), p.text(f.bytes, labelValue))
		}
	}
	return l
}

func (p *profile) stack(locations []byte) *evidence.Stack {
	if s := p.stacks[string(locations)]; s != nil {
		return s
	}
	var frames []evidence.Frame
	for rest := locations; len(rest) > 0; {
		id, n := protowire.ConsumeVarint(rest)
		if n < 0 {
			p.err = protowire.ParseError(n)
			break
		}
		frames, rest = append(frames, p.location(id)...), rest[n:]
	}
	s := &evidence.Stack{Frames: frames, Kind: kindOf(frames)}
	p.stacks[string(locations)] = s
	return s
}

// location returns several frames where calls were inlined, the innermost first.
func (p *profile) location(id uint64) []evidence.Frame {
	frames, known := p.frames[id]
	if known {
		return frames
	}
	for f := range p.fields(p.locations[id]) {
		if f.number != locationLine {
			continue
		}
		function := p.functions[p.integer(f.bytes, lineFunction)]
		name, file := withoutTypeArguments(p.text(function, functionName)), p.text(function, functionFile)
		frames = append(frames, evidence.Frame{
			Function: name, File: file, Line: toInt(p.integer(f.bytes, lineNumber)), Origin: p.app.originOf(name, file),
		})
	}
	p.frames[id] = frames
	return frames
}

// field is one field of a message. bytes is its encoded value, without a length.
type field struct {
	number protowire.Number
	bytes  []byte
}

func (p *profile) fields(message []byte) iter.Seq[field] {
	return func(yield func(field) bool) {
		for rest := message; len(rest) > 0; {
			number, kind, n := protowire.ConsumeField(rest)
			if n < 0 {
				p.err = protowire.ParseError(n)
				return
			}
			value := rest[protowire.SizeTag(number):n]
			if kind == protowire.BytesType {
				value, _ = protowire.ConsumeBytes(value)
			}
			if rest = rest[n:]; !yield(field{number, value}) {
				return
			}
		}
	}
}

// integers returns a repeated field as varints in a row, whether it was packed or not.
func (p *profile) integers(message []byte, number protowire.Number) (packed []byte) {
	for f := range p.fields(message) {
		switch {
		case f.number != number:
		case packed == nil:
			packed = f.bytes[:len(f.bytes):len(f.bytes)]
		default:
			packed = append(packed, f.bytes...)
		}
	}
	return packed
}

// integer returns zero for a field that is absent.
func (p *profile) integer(message []byte, number protowire.Number) uint64 {
	value, _ := protowire.ConsumeVarint(p.integers(message, number))
	return value
}

func (p *profile) text(message []byte, number protowire.Number) string {
	i := p.integer(message, number)
	if i >= uint64(len(p.strings)) {
		p.err = errors.New("a string is missing from its table")
		return ""
	}
	return p.strings[i]
}

func toInt(v uint64) int { return int(v & (1<<31 - 1)) }
