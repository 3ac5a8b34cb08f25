package stacks

import (
	"bytes"
	"context"
	"runtime/pprof"
	"strings"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/stageline/stageline/internal/evidence"
)

func TestOrigins(t *testing.T) {
	app := application{"example.com/shop.v2", "billing"}
	for function, want := range map[string]evidence.Origin{
		"main.main.func1":                             evidence.Application,
		"example.com/shop%2ev2.(*Cart).Add":           evidence.Application,
		"example.com/shop.v2/orders.List[...]":        evidence.Application,
		"billing/tax.Rate":                            evidence.Application,
		"example.com/shop%2ev20.List":                 evidence.Library,
		"net/http.(*Client).Do":                       evidence.Standard,
		"internal/poll.(*FD).Read":                    evidence.Runtime,
		"aeshashbody":                                 evidence.Runtime,
		ownModule + "/lifecycle/httpline.Wrap":        evidence.Runtime,
		ownModule + "/examples/shop/internal/pages.F": evidence.Library,
	} {
		assert.Equal(t, want, app.originOf(function, "/src/file.go"), function)
	}
}

// The common waits are tested on real libraries in test/causes. These are hard to bring about.
func TestKindsOfRareStacks(t *testing.T) {
	for stack, want := range map[string]evidence.Kind{
		"runtime.gopark runtime.gcParkAssist runtime.mallocgc sync.(*Pool).Get main.f":                   evidence.CPU,
		"runtime.gopark runtime.netpollblock internal/poll.(*FD).Read os.(*File).Read main.f":            evidence.System,
		"runtime.cgocall main._Cfunc_resize main.f":                                                      evidence.System,
		"runtime.cgocall github.com/mattn/go-sqlite3._Cfunc_step database/sql.(*Rows).Next main.f":       evidence.Database,
		"strconv.ParseInt database/sql.(*Rows).Scan main.f":                                              evidence.CPU,
		"syscall.Syscall internal/poll.(*FD).Write net.(*conn).Write main.f":                             evidence.Network,
		"runtime.gopark sync.(*Cond).Wait net/http.(*http2pipe).Read io.ReadAll main.f":                  evidence.Network,
		"runtime.gopark runtime.semacquire1 sync.(*Mutex).Lock log.(*Logger).output main.f":              evidence.Lock,
		"runtime.gopark runtime.chanrecv main.callback database/sql.(*Conn).Raw main.f":                  evidence.Channel,
		"runtime.gopark runtime.selectgo golang.org/x/sync/semaphore.(*Weighted).Acquire main.f":         evidence.Channel,
		"runtime.gopark runtime.netpollblock main.(*conn).Read github.com/jackc/pgx/v5/pgconn.Do main.f": evidence.Database,
	} {
		var frames []evidence.Frame
		for function := range strings.FieldsSeq(stack) {
			frames = append(frames, evidence.Frame{Function: function, Origin: application{}.originOf(function, "/src/file.go")})
		}
		assert.Equal(t, want, kindOf(frames), stack)
	}
}

// A later Go may write its profiles differently, and that must not end the process.
func FuzzReadProfile(f *testing.F) {
	data, err := takeProfile()
	require.NoError(f, err)
	f.Add(data)
	f.Add(data[:len(data)/2])
	text, err := takeTextProfile()
	require.NoError(f, err)
	f.Add(text)
	f.Fuzz(func(t *testing.T, data []byte) {
		read := readProfile
		if bytes.HasPrefix(data, []byte("goroutine")) {
			read = readTextProfile
		}
		found, err := read(data, nil, func(labels) bool { return true })
		if err != nil {
			assert.ErrorContains(t, err, "unknown format")
		}
		for _, list := range found {
			var members []member
			for _, g := range list {
				assert.NotEmpty(t, g.Kind)
				members = append(members, member{goroutines: g})
			}
			assert.LessOrEqual(t, len(sampleOf(members).Children), maxChildren)
		}
	})
}

func descend[T any](depth int, done <-chan T) {
	if depth > 0 {
		descend(depth-1, done)
		return
	}
	sync.OnceFunc(func() { <-done })()
}

// One request's samples may be of either form, so both must give the very same frames.
func TestBothFormsOfAProfileSayTheSame(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		done := make(chan struct{})
		defer close(done)
		const command = "shop/\"odd\", \t}name\n"
		for _, depth := range []int{1, 1, 200} {
			ctx := pprof.WithLabels(context.Background(), pprof.Labels(runLabel, "7", stageLabel, "stage", commandLabel, command, "own", "label"))
			go func() { pprof.SetGoroutineLabels(ctx); descend(depth, done) }()
		}
		synctest.Wait()

		want := labels{run: "7", stage: "stage", command: command}
		read := func(take func() ([]byte, error), read func([]byte, application, func(labels) bool) (map[labels][]goroutines, error)) []goroutines {
			data, err := take()
			require.NoError(t, err)
			found, err := read(data, nil, func(l labels) bool { return l == want })
			require.NoError(t, err)
			return found[want]
		}
		encoded := read(takeProfile, readProfile)
		require.Len(t, encoded, 2)
		assert.Equal(t, evidence.Channel, encoded[0].Kind)
		assert.Equal(t, encoded, read(takeTextProfile, readTextProfile))
	})
}
