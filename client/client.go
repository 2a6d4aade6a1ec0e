// Package client talks to a running peerd through its HTTP API. It imports nothing from
// outside the standard library and this module, and neither libp2p nor Pebble.
//
// Use New for a member on this machine, and NewRemote for one that listens on TCP. To run
// a member inside your own program instead, use package node, which has the same requests,
// results and kinds of error under the same names.
package client

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"net/url"
	"syscall"
	"time"

	"github.com/peerd/peerd/internal/core/errs"
	"github.com/peerd/peerd/internal/core/socket"
)

const (
	// DefaultTimeout bounds a request that waits for the cluster and names no timeout.
	DefaultTimeout = 30 * time.Second
	maxErrorBytes  = 1 << 20
)

// Client talks to one member. It is safe for concurrent use.
type Client struct {
	http        *http.Client
	base, token string
}

// New returns a client for the member in the given home. It connects at
// the first call.
func New(home string) *Client {
	dial := func(ctx context.Context, _, _ string) (conn net.Conn, err error) {
		err = socket.WithShortPath(home, func(path string) (err error) {
			conn, err = new(net.Dialer).DialContext(ctx, "unix", path)
			return err
		})
		if errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ECONNREFUSED) {
			err = errs.WithHint(fmt.Errorf("%w in %s", ErrNotRunning, home), "start it, or name another home with --home")
		}
		return conn, err
	}
	transport := &http.Transport{DialContext: dial, MaxIdleConnsPerHost: 64, IdleConnTimeout: 30 * time.Second, WriteBufferSize: 64 << 10}
	return &Client{http: &http.Client{Transport: transport}, base: "http://peerd"}
}

// NewRemote returns a client for the member whose TCP listener is at base,
// such as "https://host:7651". A nil tlsConfig trusts the system's authorities.
func NewRemote(base, token string, tlsConfig *tls.Config) (*Client, error) {
	u, err := url.Parse(base)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Host == "" || u.User != nil || len(u.Path) > 1 || u.RawQuery != "" {
		return nil, errs.Errorf(ErrInvalid, "the API's address must be http://HOST:PORT or https://HOST:PORT")
	}
	const connectWithin = 10 * time.Second
	transport := &http.Transport{
		DialContext: (&net.Dialer{Timeout: connectWithin}).DialContext, TLSClientConfig: tlsConfig, TLSHandshakeTimeout: connectWithin,
		MaxIdleConnsPerHost: 8, IdleConnTimeout: 30 * time.Second, WriteBufferSize: 64 << 10,
	}
	noRedirects := func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	return &Client{http: &http.Client{Transport: transport, CheckRedirect: noRedirects}, base: u.Scheme + "://" + u.Host, token: token}, nil
}

// Close releases idle connections.
func (c *Client) Close() { c.http.CloseIdleConnections() }

func (c *Client) request(ctx context.Context, method, path string, query url.Values, body io.Reader) (*http.Request, error) {
	if len(query) > 0 {
		path += "?" + query.Encode()
	}
	request, err := http.NewRequestWithContext(ctx, method, c.base+path, body)
	if err == nil && c.token != "" {
		request.Header.Set("Authorization", "Bearer "+c.token)
	}
	return request, err
}

// send returns the body of a successful response, for the caller to close.
func (c *Client) send(request *http.Request) (io.ReadCloser, error) {
	response, err := c.http.Do(request)
	if failed, ok := errors.AsType[*url.Error](err); ok {
		if err = failed.Err; !neverSent(err) && request.Context().Err() == nil {
			err = fmt.Errorf("no answer from peerd, so the outcome is unknown: %w", err)
		}
	}
	if err != nil {
		return nil, err
	}
	if response.StatusCode == http.StatusOK {
		return response.Body, nil
	}
	defer func() { _ = response.Body.Close() }()
	failure := &Error{}
	body, _ := io.ReadAll(io.LimitReader(response.Body, maxErrorBytes)) // a part will not parse
	if bytes.Contains(body, []byte("HTTP request to an HTTPS server")) && !json.Valid(body) {
		failure.Message = "that member's API uses TLS: its address starts with https://"
	} else if json.Unmarshal(body, failure) != nil || failure.Message == "" {
		failure.Message = fmt.Sprintf("peerd answered %q to %s %s: is it an older release?", response.Status, request.Method, request.URL.Path)
	}
	return nil, failure.withoutHint()
}

func neverSent(err error) bool {
	op, isOp := errors.AsType[*net.OpError](err)
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	return errors.Is(err, ErrNotRunning) || isOp && op.Op == "dial" || untrusted || errors.Is(err, http.ErrSchemeMismatch)
}

func receive[T any](c *Client, request *http.Request) (result T, err error) {
	body, err := c.send(request)
	if err != nil {
		return result, err
	}
	defer func() { _ = body.Close() }()
	encoded, err := io.ReadAll(body)
	if err == nil {
		err = json.Unmarshal(encoded, &result)
	}
	if err != nil {
		return result, fmt.Errorf("reading peerd's answer: %w", err)
	}
	return result, nil
}

// within is the query for a timeout. Zero means DefaultTimeout.
func within(timeout time.Duration) url.Values {
	if timeout == 0 {
		return url.Values{}
	}
	return url.Values{"timeout": {timeout.String()}}
}

func (c *Client) get(ctx context.Context, path string, query url.Values) (io.ReadCloser, error) {
	request, err := c.request(ctx, http.MethodGet, path, query, nil)
	if err != nil {
		return nil, err
	}
	return c.send(request)
}

// call makes a request, and decodes the answer. An argument that is a []byte is the
// request's body as it is. Any other, unless it is nil, is sent as JSON.
func call[T any](ctx context.Context, c *Client, method, path string, query url.Values, argument any) (result T, err error) {
	body, raw := argument.([]byte)
	asJSON := argument != nil && !raw
	if asJSON {
		if body, err = json.Marshal(argument); err != nil {
			return result, err
		}
	}
	request, err := c.request(ctx, method, path, query, bytes.NewReader(body))
	if err != nil {
		return result, err
	}
	if asJSON {
		request.Header.Set("Content-Type", "application/json")
	}
	return receive[T](c, request)
}

// RoundTrip sends the member a request with r's method, path, query and body, and
// none of its headers. So a Client can be the transport of a proxy.
func (c *Client) RoundTrip(r *http.Request) (*http.Response, error) {
	request, err := c.request(r.Context(), r.Method, r.URL.RequestURI(), nil, r.Body)
	if err != nil {
		return nil, err
	}
	request.ContentLength = r.ContentLength
	return c.http.Transport.RoundTrip(request)
}
