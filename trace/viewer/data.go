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
	Since           time.Time    `json:"since"`
	Findings        []finding    `json:"findings"`
	Causes          []causeCost  `json:"causes"`
	ForgottenCauses int          `json:"forgotten_causes"`
	Routes          []routeView  `json:"routes"`
	Costs           []cost       `json:"costs"`
	InFlight        []flightView `json:"in_flight"`
	InFlightTotal   int          `json:"in_flight_total"`
	Recent          runList      `json:"recent"`
	Slow            runList      `json:"slow"`
	Failed          runList      `json:"failed"`
	Once            runList      `json:"once"`
	Lines           []lineView   `json:"lines"`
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
	// Handler marks the wrapped handler, since a command may have its name.
	Handler bool `json:"handler"`
}

func nameOf(c *lifecycle.CommandPlan) commandName { return commandName{c.Module, c.Name, c.Handler} }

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

// routeName is a kind of request. Method is HTTP's, and a gRPC method is a Route.
type routeName struct {
	Line   lifecycle.Line `json:"line"`
	Method string         `json:"method"`
	Route  string         `json:"route"`
}

type routeView struct {
	routeName
	latency
	OverBudget int64   `json:"over_budget"`
	Failures   int64   `json:"failures"`
	Total      millis  `json:"total_ms"`
	Share      float64 `json:"share"`
}

type causeView struct {
	Kind     lifecycle.CauseKind `json:"kind"`
	Name     string              `json:"name"`
	Reason   string              `json:"reason"`
	Duration millis              `json:"duration_ms"`
	Count    int                 `json:"count"`
	frameView
	// Text is the phrase that the log has too.
	Text string `json:"text"`
}

type frameView struct {
	Function string `json:"function"`
	File     string `json:"file"`
	Line     int    `json:"line"`
}

type stackView struct {
	// Frames has the innermost call first.
	Frames        []frameView `json:"frames"`
	DroppedFrames int         `json:"dropped_frames"`
	// guilty is the index in Frames of the cause's line, or -1.
	guilty int
}

// causeCost is what one cause has cost one route. Its blame is that of the latest run.
type causeCost struct {
	routeName
	blame
	Runs  int64     `json:"runs"`
	Total millis    `json:"total_ms"`
	Share float64   `json:"share"`
	RunID uint64    `json:"run_id"`
	Last  time.Time `json:"last"`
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
	// Step names the step that explains the command, and StepOwn is its own time.
	Step    string     `json:"step"`
	StepOwn millis     `json:"step_own_ms"`
	Cause   *causeView `json:"cause"`
	// Error is the first line of the command's error.
	Error string `json:"error"`
	// request is how people would name the run: by its route, or else its path.
	request string
}

type finding struct {
	routeName
	blame
	// Stack is set for what is stuck, which has no waterfall yet to show it in.
	Stack   *stackView `json:"stack"`
	Runs    int        `json:"runs"`
	RunID   uint64     `json:"run_id"`
	TraceID string     `json:"trace_id"`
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
	Route        string          `json:"route"`
	Queued       bool            `json:"queued"`
	Cause        *causeView      `json:"cause"`
	Stack        *stackView      `json:"stack"`
	sample       *lifecycle.Cause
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
	// Cause is set for every run over budget, even if its Blame is for a failure.
	Cause       *causeView `json:"cause"`
	RPCCode     string     `json:"rpc_code"`
	ServerFault bool       `json:"server_fault"`
	slowBlame   *blame
	err         string // its first line
	ended       time.Time
}

type runView struct {
	runSummary
	End                millis      `json:"end_ms"`
	FirstByte          millis      `json:"first_byte_ms"`
	Streamed           bool        `json:"streamed"`
	Error              string      `json:"error"`
	Clearing           bool        `json:"clearing"`
	TraceKept          bool        `json:"trace_kept"`
	JaegerURL          string      `json:"jaeger_url"`
	Stages             []stageRun  `json:"stages"`
	DroppedSteps       int         `json:"dropped_steps"`
	DroppedCalls       int         `json:"dropped_calls"`
	DroppedAnnotations int         `json:"dropped_annotations"`
	Client             millis      `json:"client_ms"`
	Queued             millis      `json:"queued_ms"`
	Cleanup            *cleanupRun `json:"cleanup"`
	Stack              *stackView  `json:"stack"`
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
	Optional    bool             `json:"optional"`
	Blocker     bool             `json:"blocker"`
	Blocking    millis           `json:"blocking_ms"`
	Error       string           `json:"error"`
	Steps       []stepRun        `json:"steps"`
	Client      millis           `json:"client_ms"`
	Calls       []callRun        `json:"calls"`
	Annotations []annotationView `json:"annotations"`
	// caused marks the command that the run's cause lies in.
	caused bool
}

type cleanupRun struct {
	interval
	Error string `json:"error"`
}

// callRun is the calls that have one summary. Its Duration counts overlaps once.
type callRun struct {
	Summary string `json:"summary"`
	Client  bool   `json:"client"`
	Step    string `json:"step"`
	Depth   int    `json:"depth"`
	interval
	Count    int `json:"count"`
	Failures int `json:"failures"`
	// step is the index of the one step that all the calls lie in, or -1.
	step int
	// times has each call, unless the run has too many.
	times []period
}

type annotationView struct {
	Key   string `json:"key"`
	Value string `json:"value"`
}

type stepRun struct {
	Step  string `json:"step"`
	Depth int    `json:"depth"`
	interval
	Own   millis `json:"own_ms"`
	Error string `json:"error"`
	index int
}
