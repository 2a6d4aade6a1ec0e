package route_test

import (
	"fmt"

	"github.com/peerd/peerd/broadcast/route"
)

func ExampleBuild() {
	// Two triangles, 0-1-2 and 3-4-5, joined corner to corner.
	prism := [][]int{{1, 2, 3}, {0, 2, 4}, {0, 1, 5}, {0, 4, 5}, {1, 3, 5}, {2, 3, 4}}

	for faults := range 4 {
		routes, err := route.Build(prism, 0, faults, route.Optimal)
		if err != nil {
			fmt.Println(err)
			return
		}
		fmt.Printf("f=%d: %d messages", faults, routes.Messages())
		if routes.Tolerated < faults {
			fmt.Printf(", but %v cut node %d off", routes.Cut, routes.Weakest)
		}
		fmt.Println()
	}
	// Output:
	// f=0: 5 messages
	// f=1: 7 messages
	// f=2: 9 messages
	// f=3: 9 messages, but [1 3 5] cut node 4 off
}
