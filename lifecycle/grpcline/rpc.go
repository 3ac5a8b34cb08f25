package grpcline

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"

	"github.com/stageline/stageline/lifecycle"
)

// otherMethod stands for every method that the server does not have.
const otherMethod = "_OTHER"

// rpc is one call. It is also the run's [lifecycle.Responder].
type rpc struct {
	ctx     context.Context // the caller's
	start   time.Time
	call    *lifecycle.Call
	request lifecycle.Request
	record  lifecycle.RPCRecord
	url     url.URL

	// answer is the error for the client: the method's, or a command's refusal.
	answer error
	// sent is the status with which gRPC has ended a stream by itself.
	sent atomic.Pointer[status.Status]
}

// begin starts the run. Its error is for the client.
func (i *interceptor) begin(ctx context.Context, fullMethod string, known bool) (*rpc, error) {
	c := &rpc{ctx: ctx, start: time.Now(), url: url.URL{Path: fullMethod}}
	md, _ := metadata.FromIncomingContext(ctx)
	c.record.Method = strings.TrimPrefix(fullMethod, "/")
	name := c.record.Method
	if !known {
		c.record.Method, name = otherMethod, "grpc"
	}
	c.request = lifecycle.Request{
		Handler: true, Responder: c, RPC: &c.record, Route: c.record.Method, Name: name,
		Method: http.MethodPost, URL: &c.url, Header: md, Public: i.public != nil && i.public(ctx, fullMethod),
	}
	if authority := md[":authority"]; len(authority) > 0 {
		c.request.Host = authority[0]
	}
	if p, ok := peer.FromContext(ctx); ok && p.Addr != nil {
		c.request.Peer = p.Addr.String()
	}

	var line lifecycle.Line
	if i.chooseLine != nil {
		line = i.chooseLine(ctx, fullMethod)
	}
	if line == "" {
		line = lifecycle.LineCustomer
	}
	var err error
	if c.call, err = i.runner.Begin(ctx, line, &c.request); err != nil {
		c.logFailure(ctx, err)
		return nil, errInternal
	}
	return c, nil
}

// serve runs the line around method, and returns the error for the client.
func (c *rpc) serve(method func(context.Context) error) error {
	code := codes.Internal // stays if a panic passes through
	// gRPC sends the status, and the reply of a unary call, after End has committed.
	defer func() {
		c.record.Code = codeName(code)
		c.call.End(lifecycle.Result{ServerFault: serverFault(code)})
	}()

	var methodFailure error
	failure := c.call.Do(func(ctx context.Context) error {
		c.answer = method(ctx)
		methodFailure = c.outcome()
		return methodFailure
	})
	if failure != nil && methodFailure == nil && c.answer == nil {
		c.answer = c.answerFailure(failure)
	}
	code = c.received().Code()
	return c.answer
}

// received returns the status that the client gets. That is not the answer if
// the call had ended before there was one.
func (c *rpc) received() *status.Status {
	if sent := c.sent.Load(); sent != nil {
		return sent
	}
	if err := c.callerErr(); err != nil {
		return status.FromContextError(err)
	}
	if st, ok := status.FromError(c.answer); ok {
		return st
	}
	return status.FromContextError(c.answer) // as gRPC does
}

// callerErr returns why the caller has stopped waiting, or nil. A client cancels
// its call when the deadline passes, and that often arrives just before the
// server's copy of the deadline, which was set later.
func (c *rpc) callerErr() error {
	err := c.ctx.Err()
	if deadline, ok := c.ctx.Deadline(); ok && err != nil {
		if slack := min(deadline.Sub(c.start)/5, 100*time.Millisecond); time.Until(deadline) <= slack {
			return context.DeadlineExceeded
		}
	}
	return err
}

// outcome tells the engine how the method ended. A status that is not the
// server's fault is an answer like any other.
func (c *rpc) outcome() error {
	st := c.received()
	switch code := st.Code(); {
	case code == codes.Canceled && c.ctx.Err() != nil:
		return context.Canceled
	case !serverFault(code):
		return nil
	case code == codes.DeadlineExceeded && !errors.Is(c.answer, context.DeadlineExceeded):
		return fmt.Errorf("%w: %w", context.DeadlineExceeded, st.Err())
	case c.answer == nil || errors.Is(c.answer, context.Canceled):
		return st.Err()
	}
	return c.answer
}

// answerFailure returns the client's error for a run that failed outside the method.
func (c *rpc) answerFailure(failure error) error {
	e, _ := errors.AsType[*lifecycle.Error](failure)
	if e.Command == "" && errors.Is(e, lifecycle.ErrOverloaded) {
		return errOverloaded // the engine has logged why
	}
	interrupted := e.Outcome == lifecycle.OutcomeCanceled || e.Outcome == lifecycle.OutcomeTimeout
	if err := c.callerErr(); err != nil && interrupted {
		return status.FromContextError(err).Err()
	}
	st := statusIn(failure)
	if st == nil || e.Outcome == lifecycle.OutcomePanic {
		st = status.Convert(errInternal)
	}
	if serverFault(st.Code()) {
		c.logFailure(c.call.Context(), failure)
	}
	return st.Err()
}

// Rank implements [lifecycle.Responder]. A refusal of access wins over other
// answers, so that a stranger cannot learn from NotFound what exists.
func (c *rpc) Rank(command lifecycle.CommandPlan, err error) int {
	st := statusIn(err)
	if st == nil || command.Optional || serverFault(st.Code()) {
		return 0
	}
	switch code := st.Code(); {
	case code == codes.Canceled && c.ctx.Err() != nil:
		return 0 // the command was calling another service when the caller left
	case code == codes.Unauthenticated:
		return 3
	case code == codes.PermissionDenied:
		return 2
	}
	return 1
}

// Respond implements [lifecycle.Responder].
func (c *rpc) Respond(_ context.Context, answer error, _ []lifecycle.CommandPlan) error {
	if c.answer == nil { // a stage after the method does not replace its error
		c.answer = statusIn(answer).Err()
	}
	return nil
}

// logFailure keeps the cause of a failure that the client is not told.
func (c *rpc) logFailure(ctx context.Context, err error) {
	attrs := []slog.Attr{slog.String("method", c.record.Method), slog.String("error", err.Error())}
	if e, ok := errors.AsType[*lifecycle.Error](err); ok {
		attrs = append(attrs, slog.String("outcome", e.Outcome.String()))
		if e.Command != "" {
			attrs = append(attrs, slog.String("stage", string(e.Stage)), slog.String("command", e.Command))
		}
	}
	if id := lifecycle.Current(ctx).TraceID().String(); id != "" {
		attrs = append(attrs, slog.String("trace_id", id))
	}
	slog.LogAttrs(ctx, slog.LevelError, "stageline: call failed", attrs...)
}
