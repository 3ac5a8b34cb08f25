package main

import (
	"context"
	"fmt"
)

func Example() {
	fmt.Println(run(context.Background()))
	// Output:
	// mail sent to ada
	// acknowledged "welcome ada"
	// acknowledged "reticulate splines"
	// stageline: line "job", stage "decode", module "queue", command "decode": unknown job "reticulate splines"
	// mail sent to grace
	// acknowledged "welcome grace"
	// <nil>
}
