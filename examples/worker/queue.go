package main

import (
	"context"
	"log/slog"

	"github.com/stageline/stageline/lifecycle"
)

// message is what a queue's client library hands over.
type message struct {
	topic  string
	body   string
	header map[string][]string
	ack    func() // takes the message off the queue
	nack   func() // gives it back, to be tried again
}

// delivery lets commands read the message of their run.
var delivery = lifecycle.NewToken[*message]("delivery")

// consumer is the adapter: it makes each message a run of lineJob.
type consumer struct {
	app    *lifecycle.Runner
	handle func(context.Context, *message) error
}

func newConsumer(app *lifecycle.Runner, handle func(context.Context, *message) error) (*consumer, error) {
	return &consumer{app, handle}, app.Prepare(lineJob)
}

// consume returns why the message was given back. Work in clear goes on behind
// it, so the next message need not wait.
func (c *consumer) consume(ctx context.Context, m *message) error {
	call, err := c.app.Begin(ctx, lineJob, &lifecycle.Request{
		Handler:  true,
		Route:    m.topic,  // names the job in series, the viewer and the log
		Header:   m.header, // continues the sender's trace
		Name:     "process " + m.topic,
		Consumer: true,
		Attrs:    []slog.Attr{slog.String("messaging.destination.name", m.topic)},
	}, lifecycle.With(delivery, m))
	if err != nil {
		m.nack()
		return err
	}
	result := lifecycle.Result{ServerFault: true} // stays if the handler panics
	defer func() { call.End(result) }()

	if err := call.Do(func(ctx context.Context) error { return c.handle(ctx, m) }); err != nil {
		m.nack()
		return err
	}
	call.Commit() // from here on, a stop cancels nothing that the acknowledgement promises
	m.ack()
	result.ServerFault = false
	return nil
}
