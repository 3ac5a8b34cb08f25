package lifecycle

// startedSet says which commands of an unfinished init line succeeded.
type startedSet struct {
	commands map[[2]string]bool // by module and name
	modules  map[string]bool
}

// started returns nil unless the latest init failed, or is still running.
func (r *Runner) started() *startedSet {
	call := r.unfinishedInit.Load()
	if call == nil {
		return nil
	}
	set := &startedSet{commands: map[[2]string]bool{}, modules: map[string]bool{}}
	for i := range call.invocations {
		inv := &call.invocations[i]
		module, ok := inv.decl.plan.Module, inv.outcome.Load() == uint32(OutcomeOK)
		key := [2]string{module, inv.decl.plan.Name}
		set.commands[key] = set.commands[key] || ok
		set.modules[module] = set.modules[module] || ok
	}
	return set
}

// closes reports whether a close command has anything to close.
func (s *startedSet) closes(c *commandDecl) bool {
	if started, twin := s.commands[[2]string{c.plan.Module, c.plan.Name}]; twin {
		return started
	}
	started, hasInit := s.modules[c.plan.Module]
	return started || !hasInit
}
