package lifecycle

// startedSet says how far an init line got that did not succeed.
type startedSet struct {
	commands map[[2]string]bool // by module and name
	modules  map[string]bool
}

// started returns nil unless the latest init failed, or is stuck and running still.
func (r *Runner) started() *startedSet {
	ran := r.unfinishedInit.Load()
	if ran == nil {
		return nil
	}
	set := &startedSet{commands: map[[2]string]bool{}, modules: map[string]bool{}}
	for i := range ran.slots {
		s := &ran.slots[i]
		module, ok := s.decl.plan.Module, s.done.Load() && s.record().Outcome == OutcomeOK
		key := [2]string{module, s.decl.plan.Name}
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
