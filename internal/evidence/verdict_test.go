package evidence_test

import (
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/stageline/stageline/internal/evidence"
)

// in returns a stack in which handler has called function, from a line of its own.
func in(function string) *evidence.Stack {
	return &evidence.Stack{Kind: evidence.Database, Frames: []evidence.Frame{
		{Function: "database/sql.(*DB).Query", Origin: evidence.Standard},
		{Function: function, Line: 1, Origin: evidence.Application},
		{Function: "handler", Line: int(function[0]), Origin: evidence.Application},
	}}
}

// sampled samples a command as the watchdog does under a budget of 500 ms. where is
// told how much of the time has passed.
func sampled(took time.Duration, where func(share float64) string) *evidence.Log {
	log := new(evidence.Log)
	for age := 100 * time.Millisecond; age < took; {
		log.Add(evidence.Sample{At: age, Age: age, Own: in(where(float64(age) / float64(took)))})
		if age < 500*time.Millisecond {
			age = min(age+age/4, 500*time.Millisecond)
		} else {
			age += age / 8
		}
	}
	return log
}

// durations runs from just over the budget to a minute.
func durations(yield func(time.Duration) bool) {
	for took := 501 * time.Millisecond; took < time.Minute && yield(took); {
		took += took / 100
	}
}

func TestOfTwoFunctionsInTurnOnlyOneWithMoreThanHalfIsNamed(t *testing.T) {
	for took := range durations {
		for percent := 0; percent <= 100; percent += 2 {
			found := sampled(took, func(share float64) string {
				if share*100 < float64(percent) {
					return "first"
				}
				return "second"
			}).Verdict(took)
			allowed := []string{"handler"}
			switch {
			case percent >= 90, percent >= 74 && took > time.Second:
				allowed = []string{"first"}
			case percent > 50:
				allowed = append(allowed, "first")
			case percent <= 30:
				allowed = []string{"second"}
			case percent < 50:
				allowed = append(allowed, "second")
			}
			if !assert.Contains(t, allowed, found.Frame.Function, "%d%% of %v in the first", percent, took) ||
				!assert.Equal(t, evidence.Database, found.Kind) || !assert.LessOrEqual(t, found.Duration, took) {
				return
			}
		}
	}
}

func TestTheTimeAfterTheLastSampleIsNotGivenToTheFunctionBeforeIt(t *testing.T) {
	for took := range durations {
		for begin := 0.22; begin < 0.5; begin += 0.03 {
			found := sampled(took, func(share float64) string {
				switch {
				case share < begin:
					return "first"
				case share < begin+0.48:
					return "second"
				}
				return "third"
			}).Verdict(took)
			if !assert.Equal(t, "handler", found.Frame.Function, "the second from %.2f of %v", begin, took) {
				return
			}
		}
	}
}

func TestOneOfThreeQueriesInALoopIsHardlyEverNamed(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	runs, wrong := 0, 0
	for took := range durations {
		for range 10 {
			found := sampled(took, func(float64) string { return []string{"a", "b", "c"}[random.IntN(3)] }).Verdict(took)
			if runs++; found.Frame.Function != "handler" {
				wrong++
			}
		}
	}
	t.Logf("%d of %d", wrong, runs)
	assert.Less(t, float64(wrong)/float64(runs), 0.002)
}

func TestNorIsItOftenNamedFromFewSamples(t *testing.T) {
	for n := 3; n <= 9; n++ {
		runs, wrong := int(math.Pow(3, float64(n))), 0
		for draws := range runs {
			log := new(evidence.Log)
			for i := range n {
				log.Add(evidence.Sample{Age: time.Duration(i+1) * time.Second, Own: in([]string{"a", "b", "c"}[draws%3])})
				draws /= 3
			}
			if len(log.Verdict(time.Duration(n+1)*time.Second).Frame.Function) == 1 {
				wrong++
			}
		}
		t.Logf("from %d samples, %d of %d", n, wrong, runs)
		assert.Less(t, float64(wrong)/float64(runs), 0.015, "from %d samples", n)
	}
}

func TestSamplesThatCoverTooLittleNameNothing(t *testing.T) {
	for name, c := range map[string]struct {
		ages []time.Duration
		want string
	}{
		"none":              {nil, "too few stack samples (0)"},
		"four, far apart":   {[]time.Duration{100, 400, 700, 900}, "too few stack samples (4)"},
		"only at the start": {[]time.Duration{100, 125, 156, 195, 244}, "too few stack samples (5)"},
		"only at the end":   {[]time.Duration{750, 800, 850, 900, 950}, "too few stack samples (5)"},
		"after the end":     {[]time.Duration{100, 400, 700, 900, 1001}, "too few stack samples (4)"},
		"five, far apart":   {[]time.Duration{100, 200, 400, 600, 800}, ""},
	} {
		log := new(evidence.Log)
		for _, age := range c.ages {
			log.Add(evidence.Sample{Age: age * time.Millisecond, Own: in("query")})
		}
		found := log.Verdict(time.Second)
		assert.Equal(t, c.want, found.Reason, name)
		assert.Equal(t, c.want == "", found.Frame.Function == "query", name)
	}
}

func TestALogIsBounded(t *testing.T) {
	log, dropped := new(evidence.Log), 0
	for i := range 1000 {
		dropped += log.Add(evidence.Sample{Age: time.Duration(i+1) * time.Second, Own: in("query")})
		assert.LessOrEqual(t, i+1-dropped, evidence.MaxSamples)
	}
	assert.Equal(t, 1000*time.Second, log.Verdict(1000*time.Second).Duration)
}
