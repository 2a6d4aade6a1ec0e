package api

import (
	"cmp"
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"crypto/tls"
	"fmt"
	"net"
	"net/http"
	"slices"
	"strings"
	"time"

	"go.uber.org/zap"
	"golang.org/x/net/netutil"

	"github.com/peerd/peerd/config"
	"github.com/peerd/peerd/internal/core/errs"
	"github.com/peerd/peerd/internal/core/text"
	"github.com/peerd/peerd/internal/daemon/home"
	"github.com/peerd/peerd/node"
)

// TokenFile is the file in the home that holds the TCP listener's token, unless
// the configuration names another.
const TokenFile = "api.token"

const (
	// maxConnections bounds the TCP listener. Further clients wait to be accepted.
	maxConnections = 256
	minTokenBytes  = 16
	maxTokenBytes  = 1024
)

// access is the part of the configuration that a reload replaces.
type access struct {
	// The tokens are kept as hashes, which compare in constant time. No token
	// hashes to the zeros of one that is not set.
	token, monitorToken [sha256.Size]byte
	certificate         *tls.Certificate
	pprof               bool
}

// ReadToken reads a file that holds a token for the TCP listener.
func ReadToken(path string) (string, error) {
	content, err := text.ReadFile(path, 4*maxTokenBytes)
	if err != nil {
		return "", err
	}
	token := strings.TrimSpace(content)
	if len(token) < minTokenBytes || len(token) > maxTokenBytes || strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return "", fmt.Errorf("%s must hold one token of %d to %d ASCII characters, with no space: `openssl rand -hex 32` makes one",
			path, minTokenBytes, maxTokenBytes)
	}
	return token, nil
}

// Check reports what would keep Serve from using the files that c names. It
// changes nothing.
func Check(c config.Config) error {
	_, err := readAccess(c, c.API.Listen != "")
	return err
}

func lacksOwnToken(c config.Config) bool {
	return c.API.TokenFile == "" && !home.Home(c.Home).Has(TokenFile)
}

func readAccess(c config.Config, listening bool) (*access, error) {
	a := &access{pprof: c.API.Pprof}
	if !listening {
		return a, nil
	}
	if !lacksOwnToken(c) {
		token, err := ReadToken(c.Path(cmp.Or(c.API.TokenFile, TokenFile)))
		if err != nil {
			return nil, invalid("api.token_file: %v", err)
		}
		a.token = sha256.Sum256([]byte(token))
	}
	if c.API.MonitorTokenFile != "" {
		token, err := ReadToken(c.Path(c.API.MonitorTokenFile))
		if err != nil {
			return nil, invalid("api.monitor_token_file: %v", err)
		}
		if a.monitorToken = sha256.Sum256([]byte(token)); a.monitorToken == a.token {
			return nil, invalid("api.monitor_token_file holds the token that controls the member: make another")
		}
	}
	if c.API.TLSCert != "" {
		certificate, err := tls.LoadX509KeyPair(c.Path(c.API.TLSCert), c.Path(c.API.TLSKey))
		if err != nil {
			return nil, invalid("api.tls_cert and api.tls_key: %v", err)
		}
		a.certificate = &certificate
	}
	return a, nil
}

// Reload reads the tokens and the certificate again, and takes up api.pprof. If
// that fails, nothing changes. Requests under way go on.
func (s *Server) Reload(c config.Config) error {
	if s.listening && lacksOwnToken(c) {
		if err := s.home.Write(TokenFile, []byte(rand.Text()+"\n")); err != nil {
			return err
		}
	}
	next, err := readAccess(c, s.listening)
	if err != nil {
		return err
	}
	if old := s.access.Load(); old != nil && (old.certificate == nil) != (next.certificate == nil) {
		s.logger.Warn("turning TLS on or off takes a restart")
		next.certificate = old.certificate
	}
	s.access.Store(next)
	return nil
}

func (s *Server) listenTCP(addr string) (net.Listener, error) {
	listener, err := net.Listen("tcp", addr)
	if err != nil {
		return nil, fmt.Errorf("api.listen: %w", err)
	}
	listener, s.url = netutil.LimitListener(listener, maxConnections), "http://"+listener.Addr().String()
	if s.access.Load().certificate != nil {
		current := func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return s.access.Load().certificate, nil }
		listener, s.url = tls.NewListener(listener, &tls.Config{GetCertificate: current}), "https://"+listener.Addr().String()
	} else if !listener.Addr().(*net.TCPAddr).IP.IsLoopback() {
		s.logger.Warn("the API's token crosses the network in the clear: set api.tls_cert and api.tls_key")
	}
	s.logger.Info("serving the API over TCP", zap.String("url", s.url))
	return listener, nil
}

// URL is where the TCP listener is, or empty if there is none.
func (s *Server) URL() string { return s.url }

// guard stands before the TCP listener. It takes a token from the Authorization
// header only, which a browser never adds by itself. So a page gains nothing by
// forging a request or by rebinding its name to this address.
func (s *Server) guard(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		err := s.access.Load().admit(r)
		if err == nil {
			next.ServeHTTP(w, r)
			return
		}
		// A stranger keeps no connection, nor holds one by withholding its body.
		w.Header().Set("Connection", "close")
		_ = http.NewResponseController(w).SetReadDeadline(time.Now())
		w.Header().Set("WWW-Authenticate", "Bearer")
		s.metrics.refused.Inc()
		writeJSON(w, statusOf(err), err)
	})
}

func (a *access) admit(r *http.Request) *Error {
	if site := r.Header.Get("Sec-Fetch-Site"); r.Header.Get("Origin") != "" || site != "" && site != "none" {
		return describe(r.Context(), errs.WithHint(errs.Errorf(node.ErrDenied, "web pages may not call this API"), "use `peerctl dashboard`"))
	}
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	given := sha256.Sum256([]byte(token))
	is := func(hash [sha256.Size]byte) bool {
		return strings.EqualFold(scheme, "Bearer") && subtle.ConstantTimeCompare(given[:], hash[:]) == 1
	}
	switch {
	case is(a.token):
		return nil
	case !is(a.monitorToken):
		return &Error{Message: "the API's token is missing or wrong: send it as \"Authorization: Bearer TOKEN\"", Kind: "unauthorized"}
	case !slices.Contains([]string{"/metrics", "/healthz", "/readyz"}, r.URL.Path):
		return describe(r.Context(), fmt.Errorf("%w: this token is good only for /metrics, /healthz and /readyz", node.ErrDenied))
	}
	return nil
}
