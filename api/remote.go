package api

import (
	"crypto/tls"
	"net"
	"net/http"
	"net/url"
	"time"
)

// NewRemoteClient returns a client for the member whose TCP listener is at base,
// such as "https://host:7651". A nil tlsConfig trusts the system's authorities.
func NewRemoteClient(base, token string, tlsConfig *tls.Config) (*Client, error) {
	u, err := url.Parse(base)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Host == "" || u.User != nil || len(u.Path) > 1 || u.RawQuery != "" {
		return nil, invalid("the API's address must be http://HOST:PORT or https://HOST:PORT")
	}
	const connectWithin = 10 * time.Second
	transport := &http.Transport{
		DialContext: (&net.Dialer{Timeout: connectWithin}).DialContext, TLSClientConfig: tlsConfig, TLSHandshakeTimeout: connectWithin,
		MaxIdleConnsPerHost: 8, IdleConnTimeout: 30 * time.Second, WriteBufferSize: 64 << 10,
	}
	noRedirects := func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	return &Client{http: &http.Client{Transport: transport, CheckRedirect: noRedirects}, base: u.Scheme + "://" + u.Host, token: token}, nil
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
