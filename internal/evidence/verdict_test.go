package evidence_test

import (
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
	for age := 100 * time.Millisecond; age < took; age += age / 4 {
		log.Add(evidence.Sample{At: age, Age: age, Own: in(where(float64(age) / float64(took)))})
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
			case percent >= 86:
				allowed = []string{"first"}
			case percent > 50:
				allowed = append(allowed, "first")
			case percent <= 20:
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
	assert.Less(t, float64(wrong)/float64(runs), 0.005)
}

func TestSamplesThatCoverTooLittleNameNothing(t *testing.T) {
	for name, c := range map[string]struct {
		ages []time.Duration
		want string
	}{
		"none":              {nil, "too few stack samples (0)"},
		"two, far apart":    {[]time.Duration{100, 900}, "too few stack samples (2)"},
		"only at the start": {[]time.Duration{100, 125, 156, 195, 244}, "too few stack samples (5)"},
		"only at the end":   {[]time.Duration{800, 850, 900, 950}, "too few stack samples (4)"},
		"after the end":     {[]time.Duration{100, 900, 1001}, "too few stack samples (2)"},
		"three, far apart":  {[]time.Duration{100, 500, 800}, ""},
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
