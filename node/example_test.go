package node_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"time"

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

// startAlone runs the only member of a new cluster, and returns a function that removes it.
func startAlone() (n *node.Node, remove func()) {
	c := config.Default(must(os.MkdirTemp("", "example")))
	c.Name, c.Listen = "alpha", []string{"127.0.0.1:0"}
	if err := node.Init(c, node.Genesis{}); err != nil {
		log.Fatal(err)
	}
	n = must(node.Start(c))
	return n, func() { _, _ = n.Close(), os.RemoveAll(c.Home) }
}

// A program that founds a cluster the first time that it runs, and rejoins it afterwards.
func ExampleStart() {
	home := must(os.MkdirTemp("", "example"))
	defer func() { _ = os.RemoveAll(home) }()

	c := config.Default(home)
	c.Name, c.Listen = "alpha", []string{"127.0.0.1:0"}
	if errors.Is(node.Check(c), node.ErrNoCluster) {
		if err := node.Init(c, node.Genesis{Faults: 1}); err != nil {
			log.Fatal(err)
		}
	}
	n := must(node.Start(c))
	defer func() { _ = n.Close() }()

	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	if err := n.WaitReady(ctx); err != nil {
		log.Fatal(err)
	}
	fmt.Println(n.Status().Name, "is ready")
	// Output: alpha is ready
}

// One goroutine has many messages under way.
func ExampleNode_Submit() {
	ctx := context.Background()
	n, remove := startAlone()
	defer remove()

	var pending []*node.Pending
	for _, text := range []string{"one", "two", "three"} {
		pending = append(pending, must(n.Submit(ctx, node.Options{Guarantee: node.Ordered}, []byte(text))))
	}
	for _, p := range pending {
		fmt.Println("committed at position", must(p.Wait(ctx)).Position)
	}
	// Output:
	// committed at position 1
	// committed at position 2
	// committed at position 3
}

// A reader goes on from the last cursor that it has handled.
func ExampleNode_Log() {
	ctx := context.Background()
	n, remove := startAlone()
	defer remove()
	must(n.Broadcast(ctx, node.Options{}, []byte("handled earlier")))
	cursor := n.Cursor()
	must(n.Broadcast(ctx, node.Options{}, []byte("new")))

	for m, err := range n.Log(ctx, node.LogQuery{After: cursor}) {
		switch {
		case err != nil:
			log.Fatal(err)
		case m.Gap != nil:
			fmt.Println("missed at least", m.Gap.Lost)
		default:
			fmt.Printf("%s: %s\n", m.Source, m.Data)
		}
		cursor = m.Cursor
	}
	fmt.Println("next time, go on after", cursor)
	// Output:
	// alpha: new
	// next time, go on after 2
}

// A large payload goes from a reader to the disk, and from there to a writer.
func ExampleNode_Payload() {
	ctx := context.Background()
	n, remove := startAlone()
	defer remove()
	in, out := bytes.NewReader(make([]byte, 1<<20)), new(bytes.Buffer)

	pending := must(n.SubmitFrom(ctx, node.Options{Topic: "files"}, in, time.Minute))
	id := must(pending.Wait(ctx)).ID
	if err := must(n.Payload(id)).Copy(out); err != nil {
		log.Fatal(err)
	}
	fmt.Println(out.Len(), "bytes")
	// Output: 1048576 bytes
}
