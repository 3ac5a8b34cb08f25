package viewer

import (
	"runtime"
	"sync"
	"sync/atomic"
)

// Memory that another processor wrote last costs more to write than all else that
// the viewer does for a run. So what every run writes is split into shards, and
// each processor keeps to one.

const cacheLine = 64

// shardCount has a limit, because each shard has room of its own for recent runs.
var shardCount = min(runtime.GOMAXPROCS(0), 8)

// shardChoice is the index of the shard that a processor uses. A value of one byte
// goes into an interface without an allocation.
type shardChoice uint8

var (
	// shardChoices keeps a value for each processor, as only a sync.Pool can.
	shardChoices = sync.Pool{New: func() any { return shardChoice(choicesMade.Add(1) % int64(shardCount)) }}
	choicesMade  atomic.Int64
)

func takeChoice() shardChoice {
	return shardChoices.Get().(shardChoice) //nolint:forcetypeassert // All that the pool has.
}

func (c shardChoice) next() shardChoice {
	if int(c)+1 == shardCount {
		return 0
	}
	return c + 1
}

func (c shardChoice) release() { shardChoices.Put(c) } //nolint:staticcheck // No allocation, as above.

func currentShard() shardChoice {
	choice := takeChoice()
	choice.release()
	return choice
}
