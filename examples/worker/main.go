// Worker runs a line with no HTTP in it: one run for each job of a queue.
// With OTEL_TRACES_EXPORTER=console it prints its spans too.
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"strings"
	"time"

	"github.com/stageline/stageline/exporters"
	"github.com/stageline/stageline/lifecycle"
)

const (
	lineJob lifecycle.Line = "job"

	stageDecode  lifecycle.Stage = "decode"
	stageProcess lifecycle.Stage = "process"
)

var (
	message   = lifecycle.NewToken[string]("message")
	recipient = lifecycle.NewToken[string]("recipient")
)

func decode(ctx context.Context) error {
	text, err := message.Get(ctx)
	if err != nil {
		return err
	}
	to, ok := strings.CutPrefix(text, "welcome ")
	if !ok {
		return fmt.Errorf("unknown job %q", text)
	}
	return recipient.Set(ctx, to)
}

func sendMail(ctx context.Context) error {
	to, err := recipient.Get(ctx)
	if err == nil {
		fmt.Println("mail sent to", to)
	}
	return err
}

// acknowledge runs in clear, so a job that failed leaves the queue too.
func acknowledge(ctx context.Context) error {
	text, err := message.Get(ctx)
	if err == nil {
		fmt.Printf("acknowledged %q\n", text)
	}
	return err
}

func main() {
	if err := run(context.Background()); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context) (err error) {
	tel, err := exporters.Setup(ctx, exporters.ServiceName("worker"))
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, tel.Shutdown(ctx)) }()

	app, err := lifecycle.New(
		lifecycle.Observe(tel),
		lifecycle.Define(lineJob, stageDecode, stageProcess, lifecycle.StageClear),
		lifecycle.Module("queue",
			lifecycle.On(stageDecode, "decode", decode),
			lifecycle.On(lifecycle.StageClear, "acknowledge", acknowledge),
		),
		lifecycle.Module("mail", lifecycle.On(stageProcess, "send", sendMail, lifecycle.Timeout(5*time.Second))),
		lifecycle.Budget(stageProcess, 2*time.Second),
	)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, app.Run(ctx, lifecycle.LineClose)) }()
	if err := app.Run(ctx, lifecycle.LineInit); err != nil {
		return err
	}

	for _, text := range []string{"welcome ada", "reticulate splines", "welcome grace"} {
		if err := app.Run(ctx, lineJob, lifecycle.With(message, text)); err != nil {
			fmt.Println(err)
		}
	}
	return nil
}
