// Worker serves the messages of a queue through an adapter of its own, which is in
// queue.go. Each message is a run, with spans, series and a cause if it is slow.
// With OTEL_TRACES_EXPORTER=console it prints its spans too.
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"strings"
	"time"

	"github.com/stageline/stageline"
	"github.com/stageline/stageline/lifecycle"
)

const (
	lineJob lifecycle.Line = "job"

	stageDecode lifecycle.Stage = "decode"
)

var recipient = lifecycle.NewToken[string]("recipient")

func decode(ctx context.Context) error {
	m, err := delivery.Get(ctx)
	if err != nil {
		return err
	}
	to, ok := strings.CutPrefix(m.body, "welcome ")
	if !ok {
		return fmt.Errorf("unknown job %q", m.body)
	}
	return recipient.Set(ctx, to)
}

// sendMail is the handler. It runs in generate_page, after the line's commands.
func sendMail(ctx context.Context, _ *message) error {
	to, err := recipient.Get(ctx)
	if err == nil {
		fmt.Println("mail sent to", to)
	}
	return err
}

func main() {
	if err := run(context.Background(), inbox("welcome ada", "reticulate splines", "welcome grace")); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, messages []*message) (err error) {
	// This worker ends too soon to be scraped. One that stays keeps the listener.
	service, err := stageline.Start(ctx, stageline.WithoutListener(), stageline.Modules(
		lifecycle.Define(lineJob, stageDecode, lifecycle.StageGeneratePage, lifecycle.StageClear),
		lifecycle.Module("queue", lifecycle.On(stageDecode, "decode", decode)),
		lifecycle.Budget(lifecycle.StageGeneratePage, 2*time.Second),
	))
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, service.Shutdown(ctx)) }()

	app := service.Runner()
	mail, err := newConsumer(app, sendMail)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, app.Run(ctx, lifecycle.LineClose)) }()
	if err := app.Run(ctx, lifecycle.LineInit); err != nil {
		return err
	}
	for _, m := range messages {
		if err := mail.consume(ctx, m); err != nil {
			fmt.Println(err)
		}
	}
	return nil
}

// inbox stands in for a queue.
func inbox(bodies ...string) (messages []*message) {
	for _, body := range bodies {
		messages = append(messages, &message{
			topic: "mail", body: body,
			ack:  func() { fmt.Printf("acknowledged %q\n", body) },
			nack: func() { fmt.Printf("gave back %q\n", body) },
		})
	}
	return messages
}
