package stacks_test

import (
	"log"

	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/stacks"
)

func Example() {
	sampler, err := stacks.New()
	if err != nil {
		log.Fatal(err)
	}
	defer sampler.Shutdown()
	report := lifecycle.ObserverFunc(func(rec *lifecycle.Record) {
		if rec.Cause != nil {
			log.Println(rec.Route, rec.Cause)
		}
	})
	runner, err := lifecycle.New(lifecycle.Observe(sampler, report))
	if err != nil {
		log.Println(err)
		return
	}
	_ = runner // for httpline.Wrap, or a gRPC interceptor
}
