package node_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"path/filepath"

	"github.com/peerd/peerd/config"
	"github.com/peerd/peerd/node"
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

// Two members in one program: the first founds a cluster and invites the second.
func Example() {
	ctx, dir := context.Background(), must(os.MkdirTemp("", "example"))
	defer func() { _ = os.RemoveAll(dir) }()
	settings := func(name string) config.Config {
		c := config.Default(filepath.Join(dir, name))
		c.Name, c.Listen = name, []string{"127.0.0.1:0"}
		return c
	}

	if err := node.Init(settings("alpha"), node.Genesis{Faults: 1}); err != nil {
		log.Fatal(err)
	}
	alpha := must(node.Start(settings("alpha")))
	defer func() { _ = alpha.Close() }()

	joining := settings("beta")
	joining.Token = must(alpha.Invite(node.Invitation{}))
	beta := must(node.Start(joining))
	defer func() { _ = beta.Close() }()

	must(beta.Broadcast(ctx, node.Options{Guarantee: node.Ordered, Topic: "greetings"}, []byte("hello")))
	for m, err := range alpha.Log(ctx, node.LogQuery{Follow: true}) {
		if err != nil {
			log.Fatal(err)
		}
		fmt.Printf("%d %s %s: %s\n", m.Position, m.Topic, m.Source, m.Data)
		break
	}
	// Output: 1 greetings beta: hello
}
