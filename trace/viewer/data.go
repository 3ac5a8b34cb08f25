package viewer

import (
	"strconv"
	"time"

	"github.com/stageline/stageline/lifecycle"
)

// The types in this file are what the page is drawn from, and the JSON as it is
// sent. Their JSON names are public: fields may be added, but none may change.

// millis is a duration, sent as a number of milliseconds.
type millis time.Duration

// MarshalJSON implements json.Marshaler.
func (m millis) MarshalJSON() ([]byte, error) {
	return strconv.AppendFloat(nil, float64(m)/float64(time.Millisecond), 'f', -1, 64), nil
}

type overview struct {
	Since         time.Time    `json:"since"`
	Findings      []finding    `json:"findings"`
	Costs         []cost       `json:"costs"`
	InFlight      []flightView `json:"in_flight"`
	InFlightTotal int          `json:"in_flight_total"`
	Recent        runList      `json:"recent"`
	Slow          runList      `json:"slow"`
	Failed        runList      `json:"failed"`
	Once          runList      `json:"once"`
	Lines         []lineView   `json:"lines"`
}

type lookup struct {
	Runs     []runView    `json:"runs"`
	InFlight []flightView `json:"in_flight"`
}

type problem struct {
	Error string `json:"error"`
}

type commandName struct {
	Module  string `json:"module"`
	Command string `json:"command"`
}

func nameOf(c *lifecycle.CommandPlan) commandName { return commandName{c.Module, c.Name} }

// Name is the command's name as people read it.
func (n commandName) Name() string {
	return lifecycle.CommandPlan{Module: n.Module, Name: n.Command}.String()
}

type latency struct {
	Runs int64  `json:"runs"`
	P50  millis `json:"p50_ms"`
	P95  millis `json:"p95_ms"`
}

type lineView struct {
	Line lifecycle.Line `json:"line"`
	latency
	Failures int64       `json:"failures"`
	Stages   []stageView `json:"stages"`
}

type stageView struct {
	Stage lifecycle.Stage `json:"stage"`
	latency
	Budget      millis            `json:"budget_ms"`
	PageBudgets map[string]millis `json:"page_budgets_ms"`
	OverBudget  int64             `json:"over_budget"`
	Commands    []commandView     `json:"commands"`
}

type commandView struct {
	commandName
	Page     string `json:"page"`
	Optional bool   `json:"optional"`
	Timeout  millis `json:"timeout_ms"`
	Source   string `json:"source"`
	latency
	Failures int64  `json:"failures"`
	Blocking millis `json:"blocking_ms"`
}

type cost struct {
	Line  lifecycle.Line  `json:"line"`
	Stage lifecycle.Stage `json:"stage"`
	commandView
	Share float64 `json:"share"`
}

type blame struct {
	Reason reason          `json:"reason"`
	Stage  lifecycle.Stage `json:"stage"`
	commandName
	Source   string `json:"source"`
	Outcome  string `json:"outcome"`
	Duration millis `json:"duration_ms"`
	Blocking millis `json:"blocking_ms"`
	Budget   millis `json:"budget_ms"`
}

type finding struct {
	Line lifecycle.Line `json:"line"`
	blame
	Runs    int    `json:"runs"`
	RunID   uint64 `json:"run_id"`
	TraceID string `json:"trace_id"`
}

type flightView struct {
	Line         lifecycle.Line  `json:"line"`
	TraceID      string          `json:"trace_id"`
	Method       string          `json:"method"`
	Path         string          `json:"path"`
	Start        time.Time       `json:"start"`
	Elapsed      millis          `json:"elapsed_ms"`
	Stage        lifecycle.Stage `json:"stage"`
	StageElapsed millis          `json:"stage_elapsed_ms"`
	Budget       millis          `json:"budget_ms"`
	Stuck        bool            `json:"stuck"`
	Expected     bool            `json:"expected"`
	Waiting      []commandName   `json:"waiting"`
}

type runList struct {
	// Total counts the runs that have made room for others too.
	Total uint64       `json:"total"`
	Runs  []runSummary `json:"runs"`
}

type runSummary struct {
	ID         uint64         `json:"id"`
	Line       lifecycle.Line `json:"line"`
	TraceID    string         `json:"trace_id"`
	Method     string         `json:"method"`
	Path       string         `json:"path"`
	Route      string         `json:"route"`
	Status     int            `json:"status"`
	Start      time.Time      `json:"start"`
	Duration   millis         `json:"duration_ms"`
	Outcome    string         `json:"outcome"`
	OverBudget bool           `json:"over_budget"`
	Blame      *blame         `json:"blame"`
	ended      time.Time
}

type runView struct {
	runSummary
	End          millis     `json:"end_ms"`
	FirstByte    millis     `json:"first_byte_ms"`
	Streamed     bool       `json:"streamed"`
	Error        string     `json:"error"`
	Clearing     bool       `json:"clearing"`
	TraceKept    bool       `json:"trace_kept"`
	JaegerURL    string     `json:"jaeger_url"`
	Stages       []stageRun `json:"stages"`
	DroppedSteps int        `json:"dropped_steps"`
}

type interval struct {
	Begin    millis `json:"begin_ms"`
	End      millis `json:"end_ms"`
	Duration millis `json:"duration_ms"`
	Outcome  string `json:"outcome"`
}

type stageRun struct {
	Stage lifecycle.Stage `json:"stage"`
	interval
	Budget     millis       `json:"budget_ms"`
	OverBudget bool         `json:"over_budget"`
	Commands   []commandRun `json:"commands"`
}

type commandRun struct {
	commandName
	interval
	Optional bool      `json:"optional"`
	Blocker  bool      `json:"blocker"`
	Blocking millis    `json:"blocking_ms"`
	Error    string    `json:"error"`
	Steps    []stepRun `json:"steps"`
}

type stepRun struct {
	Step  string `json:"step"`
	Depth int    `json:"depth"`
	interval
	Error string `json:"error"`
}
