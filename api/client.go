package api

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

	"github.com/peerd/peerd/internal/daemon/home"
)

// ErrNotRunning is a Client's error when no daemon answers in its home.
var ErrNotRunning = errors.New("no peerd is running")

// Client talks to one member. It is safe for concurrent use.
type Client struct {
	http        *http.Client
	base, token string
}

// NewClient returns a client for the member in the given home. It connects at
// the first call.
func NewClient(homeDir string) *Client {
	dial := func(ctx context.Context, _, _ string) (conn net.Conn, err error) {
		err = home.Home(homeDir).WithSocket(func(path string) (err error) {
			conn, err = new(net.Dialer).DialContext(ctx, "unix", path)
			return err
		})
		if errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ECONNREFUSED) {
			err = fmt.Errorf("%w in %s: start it, or name another home with --home", ErrNotRunning, homeDir)
		}
		return conn, err
	}
	transport := &http.Transport{DialContext: dial, MaxIdleConnsPerHost: 64, IdleConnTimeout: 30 * time.Second, WriteBufferSize: 64 << 10}
	return &Client{http: &http.Client{Transport: transport}, base: "http://peerd"}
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
	body, _ := io.ReadAll(io.LimitReader(response.Body, maxJSONBytes)) // a part will not parse
	if bytes.Contains(body, []byte("HTTP request to an HTTPS server")) && !json.Valid(body) {
		failure.Message = "that member's API uses TLS: its address starts with https://"
	} else if json.Unmarshal(body, failure) != nil || failure.Message == "" {
		failure.Message = fmt.Sprintf("peerd answered %q to %s %s: is it an older release?", response.Status, request.Method, request.URL.Path)
	}
	return nil, failure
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

// call sends argument, if it is not nil, as JSON, and decodes the answer.
func call[T any](ctx context.Context, c *Client, method, path string, query url.Values, argument any) (result T, err error) {
	var encoded []byte
	if argument != nil {
		if encoded, err = json.Marshal(argument); err != nil {
			return result, err
		}
	}
	request, err := c.request(ctx, method, path, query, bytes.NewReader(encoded))
	if err != nil {
		return result, err
	}
	if argument != nil {
		request.Header.Set("Content-Type", "application/json")
	}
	return receive[T](c, request)
}

// within is the query for a timeout. Zero means DefaultTimeout.
func within(timeout time.Duration) url.Values {
	if timeout == 0 {
		return url.Values{}
	}
	return url.Values{"timeout": {timeout.String()}}
}
