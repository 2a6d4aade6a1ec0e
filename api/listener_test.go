package api

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"net"
	"net/http"
	"net/url"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/peerd/peerd/config"
	"github.com/peerd/peerd/node"
)

func write(t *testing.T, c *config.Config, name, content string) {
	t.Helper()
	must(t, os.WriteFile(c.Path(name), []byte(content), 0o600))
}

func (s *served) remote(t *testing.T, token string, trust *tls.Config) *Client {
	client, err := NewRemoteClient(s.server.URL(), token, trust)
	must(t, err)
	t.Cleanup(client.Close)
	return client
}

// bearer sends a request to a TCP listener with its headers, which a Client would drop.
type bearer struct{ url, token string }

func (b bearer) RoundTrip(r *http.Request) (_ *http.Response, err error) {
	if r.URL, err = url.Parse(b.url + r.URL.RequestURI()); err != nil {
		return nil, err
	}
	if b.token != "" {
		r.Header.Set("Authorization", "Bearer "+b.token)
	}
	return (&http.Transport{DisableKeepAlives: true}).RoundTrip(r)
}

func (s *served) token(t *testing.T) string {
	token, err := ReadToken(s.config.Path(TokenFile))
	must(t, err)
	return token
}

func TestTheListenerServesOnlyItsTokensAndNoWebPage(t *testing.T) {
	const monitor = "a-token-for-prometheus"
	s := serveOne(t, "expander", func(c *config.Config) {
		c.API = config.API{Listen: "127.0.0.1:0", MonitorTokenFile: "monitor", Pprof: true}
		write(t, c, "monitor", "\ufeff"+monitor+"\r\n")
	})
	token := s.token(t)
	for _, wrong := range []string{"", token[1:], token + "x"} {
		for _, route := range routes() {
			if got := exchange(t, s.remote(t, wrong, nil), route.pattern, ""); got.status != 401 {
				t.Errorf("%s with the token %q: %d", route.pattern, wrong, got.status)
			}
		}
	}
	for _, c := range []struct {
		token, line string
		headers     []string
		status      int
	}{
		{token, "GET /v1/status", nil, 200},
		{monitor, "GET /metrics", nil, 200},
		{monitor, "GET /readyz?guarantee=signed", nil, 200},
		{monitor, "GET /v1/log", nil, 403},
		{monitor, "POST /v1/broadcast", nil, 403},
		{monitor, "GET /metrics/../v1/log", nil, 403},
		{token, "POST /v1/broadcast", []string{"Origin", "https://page.example"}, 403},
		{token, "GET /v1/status", []string{"Sec-Fetch-Site", "same-origin"}, 403}, // a rebound name
		{"", "GET /v1/status", []string{"Cookie", "token=" + token}, 401},
		{"", "GET /v1/status", []string{"Authorization", "Basic " + token}, 401},
		{token, "GET /debug/pprof/cmdline", nil, 404},
	} {
		if got := exchange(t, bearer{s.server.URL(), c.token}, c.line, "", c.headers...); got.status != c.status {
			t.Errorf("%s with %q: %d %s, want %d", c.line, c.headers, got.status, got.body, c.status)
		}
	}
	if _, err := s.remote(t, "", nil).Status(t.Context()); !errors.Is(err, ErrUnauthorized) || s.node.Cursor() != 0 {
		t.Errorf("without a token: %v, and %d delivered", err, s.node.Cursor())
	}
}

// certify writes a new self-signed certificate, and returns what trusts it.
func certify(t *testing.T, c *config.Config) *tls.Config {
	public, private, err := ed25519.GenerateKey(nil)
	must(t, err)
	template := &x509.Certificate{NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}}
	der, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	must(t, err)
	key, err := x509.MarshalPKCS8PrivateKey(private)
	must(t, err)
	certificate := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})
	write(t, c, "cert.pem", string(certificate))
	write(t, c, "key.pem", string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})))
	trust := &tls.Config{RootCAs: x509.NewCertPool()}
	trust.RootCAs.AppendCertsFromPEM(certificate)
	return trust
}

func TestReloadReplacesTheTokenAndCertificateOrNothing(t *testing.T) {
	var oldTrust *tls.Config
	s := serveOne(t, "expander", func(c *config.Config) {
		c.API, oldTrust = config.API{Listen: "127.0.0.1:0", TLSCert: "cert.pem", TLSKey: "key.pem"}, certify(t, c)
	})
	const newToken = "the-second-token-of-this-test"
	oldToken := s.token(t)
	works := func(token string, trust *tls.Config) bool {
		return s.remote(t, token, trust).Ready(t.Context(), "") == nil
	}
	write(t, &s.config, TokenFile, newToken)
	write(t, &s.config, "key.pem", "half written")
	if err := s.server.Reload(s.config); !errors.Is(err, node.ErrInvalid) || !works(oldToken, oldTrust) || works(newToken, oldTrust) {
		t.Fatalf("a reload that gave %v changed something", err)
	}
	newTrust := certify(t, &s.config)
	must(t, s.server.Reload(s.config))
	if !works(newToken, newTrust) || works(oldToken, newTrust) || works(newToken, oldTrust) {
		t.Fatal("the token or the certificate is still the old one")
	}
	s.config.API = config.API{}
	if must(t, s.server.Reload(s.config)); !works(newToken, newTrust) || works("", newTrust) {
		t.Fatal("removing the section changed a listener that stays until the restart")
	}
	plain, err := NewRemoteClient(strings.Replace(s.server.URL(), "https", "http", 1), "", nil)
	if must(t, err); plain.Ready(t.Context(), "") == nil {
		t.Error("it serves without TLS too")
	}
}

func TestCheckRefusesAWeakToken(t *testing.T) {
	c := config.Default(t.TempDir())
	c.API = config.API{Listen: "127.0.0.1:0", TokenFile: "token"}
	if Check(c) == nil {
		t.Error("a missing file passes")
	}
	for _, content := range []string{"", "\n", "short", "two words, though long enough", strings.Repeat("x", maxTokenBytes+1)} {
		if write(t, &c, "token", content); !errors.Is(Check(c), node.ErrInvalid) {
			t.Errorf("the token %.30q passes", content)
		}
	}
	write(t, &c, "token", strings.Repeat("x", minTokenBytes))
	must(t, Check(c))
	if c.API.MonitorTokenFile = "token"; Check(c) == nil {
		t.Error("one token serves for both")
	}
}
