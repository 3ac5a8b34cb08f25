package lifecycle

// decide has the tracer add its evidence to the record, and then finds the cause.
// It is called when the line ends, and again after clear if there was any.
func (call *Call) decide() {
	call.collectSpans()
	call.guard(call.decideCause)
}

// decideCause gives a run that broke a budget its cause, unless it has one.
func (call *Call) decideCause() {
	rec := &call.rec
	for i := range rec.Stages {
		if s := &rec.Stages[i]; rec.Cause == nil && s.OverBudget() {
			rec.Cause = &Cause{Kind: CauseUnknown, Reason: "stacks are not sampled", Duration: s.Duration, Stage: i, Command: s.Blocker}
		}
	}
}
