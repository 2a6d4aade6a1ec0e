package client_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"path/filepath"
	"strings"
	"time"

	"go.uber.org/zap"

	"github.com/peerd/peerd/api"
	"github.com/peerd/peerd/client"
	"github.com/peerd/peerd/config"
	"github.com/peerd/peerd/node"
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

// startPeerd does what the program peerd does, for a new cluster of one member. It returns
// the member's home, the URL of its TCP listener, and a function that removes it.
func startPeerd() (home, url string, remove func()) {
	c := config.Default(must(os.MkdirTemp("", "example")))
	c.Name, c.Listen, c.API.Listen = "alpha", []string{"127.0.0.1:0"}, "127.0.0.1:0"
	if err := node.Init(c, node.Genesis{}); err != nil {
		log.Fatal(err)
	}
	n := must(node.Start(c))
	server := must(api.Serve(n, c, zap.NewNop()))
	return c.Home, server.URL(), func() { _, _, _ = server.Close(), n.Close(), os.RemoveAll(c.Home) }
}

// Send a message through the member in a home, and read it back.
func Example() {
	ctx := context.Background()
	home, _, remove := startPeerd()
	defer remove()

	c := client.New(home)
	defer c.Close()
	o := client.BroadcastOptions{Options: client.Options{Guarantee: client.Ordered, Topic: "greetings"}}
	must(c.Broadcast(ctx, o, strings.NewReader("hello")))
	for entry, err := range c.Log(ctx, client.LogQuery{Topic: new("greetings")}) {
		if err != nil {
			log.Fatal(err)
		}
		if entry.Text != nil {
			fmt.Println(entry.Cursor, entry.Source, *entry.Text)
		}
	}
	// Output: 1 alpha hello
}

// Reach a member over TCP, with the token from its home.
func ExampleNewRemote() {
	ctx := context.Background()
	home, url, remove := startPeerd()
	defer remove()

	token := must(os.ReadFile(filepath.Join(home, "api.token")))
	c := must(client.NewRemote(url, strings.TrimSpace(string(token)), nil))
	defer c.Close()
	fmt.Println(must(c.Status(ctx)).Name)
	// Output: alpha
}

// The log does not hold a payload of more than 64 KiB. Fetch it by the message's id.
func ExampleClient_Payload() {
	ctx := context.Background()
	home, _, remove := startPeerd()
	defer remove()
	c := client.New(home)
	defer c.Close()

	sent := must(c.Broadcast(ctx, client.BroadcastOptions{}, bytes.NewReader(make([]byte, 1<<20))))
	payload := must(c.Payload(ctx, sent.ID))
	defer func() { _ = payload.Close() }()
	fmt.Println(must(io.Copy(io.Discard, payload)), "bytes")
	// Output: 1048576 bytes
}

// An error has a kind, and may have a hint for someone at the command line.
func ExampleError() {
	ctx := context.Background()
	home, _, remove := startPeerd()
	defer remove()
	c := client.New(home)
	defer c.Close()

	_, err := c.Ping(ctx, "nobody", time.Second)
	if errors.Is(err, client.ErrInvalid) {
		fmt.Println(err)
	}
	if e, ok := errors.AsType[*client.Error](err); ok {
		fmt.Println(e.Hint)
	}
	// Output:
	// no member is called "nobody"
	// `peerctl members` lists them
}
