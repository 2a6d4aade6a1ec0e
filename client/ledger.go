package client

import (
	"context"
	"net/http"
	"net/url"
)

// Lookup says which de Bruijn group covers a key.
type Lookup struct {
	Key     string   `json:"key"`
	Group   string   `json:"group"`
	Members []string `json:"members"`
	// Paths lists the groups on each path that answered, from this member's on.
	Paths [][]string `json:"paths"`
}

// Record is a value in the ledger.
type Record struct {
	Key   string `json:"key"`
	Value []byte `json:"value"`
	// Text is the value, if it is UTF-8.
	Text    *string `json:"text,omitempty"`
	Owner   string  `json:"owner"`
	Version uint64  `json:"version"`
}

// Opening describes an account to open.
type Opening struct {
	Name string `json:"name"`
	// Owner is the member that may pay from it: this one, if empty.
	Owner  string `json:"owner"`
	Credit uint64 `json:"credit"`
}

// Account is the state of an account.
type Account struct {
	Name    string `json:"name"`
	Owner   string `json:"owner"`
	Balance uint64 `json:"balance"`
	// Transfers is the number of its last payment.
	Transfers uint64 `json:"transfers"`
}

// Transfer is a payment between accounts.
type Transfer struct {
	From   string `json:"from"`
	To     string `json:"to"`
	Amount uint64 `json:"amount"`
	// Number is its place among From's payments, from 1. Zero takes the next.
	// With a number, repeating the transfer never pays twice.
	Number uint64 `json:"number"`
}

// Lookup finds the de Bruijn group that covers a key.
func (c *Client) Lookup(ctx context.Context, key string) (Lookup, error) {
	return call[Lookup](ctx, c, http.MethodGet, "/v1/lookup", url.Values{"key": {key}}, nil)
}

// Put writes a record. The first member to write a key owns it.
func (c *Client) Put(ctx context.Context, key string, value []byte) (Record, error) {
	return call[Record](ctx, c, http.MethodPut, "/v1/records", url.Values{"key": {key}}, value)
}

// Get reads a record.
func (c *Client) Get(ctx context.Context, key string) (Record, error) {
	return call[Record](ctx, c, http.MethodGet, "/v1/records", url.Values{"key": {key}}, nil)
}

// OpenAccount issues credit to a new account. The member's home must hold the authority's key.
func (c *Client) OpenAccount(ctx context.Context, opening Opening) (Account, error) {
	return call[Account](ctx, c, http.MethodPost, "/v1/accounts", nil, opening)
}

// Account reads an account.
func (c *Client) Account(ctx context.Context, name string) (Account, error) {
	return call[Account](ctx, c, http.MethodGet, "/v1/accounts", url.Values{"name": {name}}, nil)
}

// Transfer pays from an account that the member owns.
func (c *Client) Transfer(ctx context.Context, transfer Transfer) (Transfer, error) {
	return call[Transfer](ctx, c, http.MethodPost, "/v1/transfers", nil, transfer)
}
