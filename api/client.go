package api

import (
	"context"
	"crypto/tls"

	"github.com/peerd/peerd/client"
	"github.com/peerd/peerd/node"
)

// These belong to package client, which describes them.
//
//nolint:revive // each has its comment there
type (
	BroadcastOptions = client.BroadcastOptions
	Entry            = client.Entry
	Error            = client.Error
	Pong             = client.Pong
	Sent             = client.Sent
)

// The kinds of error that only a Client returns. Package client describes them.
var (
	ErrNotRunning   = client.ErrNotRunning
	ErrUnauthorized = client.ErrUnauthorized
	ErrUnready      = client.ErrUnready
)

// DefaultTimeout bounds a request that waits for the cluster and names no timeout.
const DefaultTimeout = client.DefaultTimeout

// Client is a client.Client that can also check signatures, which takes the dependencies
// of package node. A program that does not need that should import package client alone.
type Client struct{ *client.Client }

// NewClient returns a client for the member in the given home. It connects at
// the first call.
func NewClient(homeDir string) *Client { return &Client{client.New(homeDir)} }

// NewRemoteClient returns a client for the member whose TCP listener is at base,
// such as "https://host:7651". A nil tlsConfig trusts the system's authorities.
func NewRemoteClient(base, token string, tlsConfig *tls.Config) (*Client, error) {
	c, err := client.NewRemote(base, token, tlsConfig)
	if err != nil {
		return nil, err
	}
	return &Client{c}, nil
}

// Query asks members to run a handler, and verifies their answers. A zero timeout
// means DefaultTimeout.
func (c *Client) Query(ctx context.Context, q node.Query) (node.Answers, error) {
	answers, err := c.Client.Query(ctx, q)
	if err == nil {
		err = node.Answers(answers).Verify()
	}
	return node.Answers(answers), err
}

// Evidence returns one proof for each member known to have equivocated.
func (c *Client) Evidence(ctx context.Context) ([]node.Evidence, error) {
	received, err := c.Client.Evidence(ctx)
	if err != nil {
		return nil, err
	}
	all := make([]node.Evidence, len(received))
	for i, e := range received {
		all[i] = node.Evidence(e)
	}
	return all, nil
}
