package dashboard

import (
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/json"
	"net"
	"net/http"
	"net/http/httputil"
	"regexp"
	"slices"
	"strings"
	"sync"
)

// maxSessions bounds the tabs that are let in. The oldest makes way.
const maxSessions = 64

var fileName = regexp.MustCompile(`^(\w+\.\w+)?$`)

// Gate is a proxy to one member, for a listener on loopback. Other users and other
// web pages can reach that too. So a link holds a ticket, which the page trades
// once for a session key: the link shows in the list of processes and in the
// browser's history. The key travels in a header, since a cookie would also go to
// every other port on this host.
type Gate struct {
	addr     string
	announce func(link string)
	mux      *http.ServeMux

	mu       sync.Mutex
	ticket   string
	sessions [][sha256.Size]byte
}

// NewGate returns the handler for a listener at addr. It calls announce with a new
// link whenever the last has been used.
func NewGate(addr string, member http.RoundTripper, announce func(link string)) *Gate {
	g := &Gate{addr: addr, announce: announce, mux: http.NewServeMux(), ticket: rand.Text()}
	proxy := &httputil.ReverseProxy{
		Transport: member, Rewrite: func(*httputil.ProxyRequest) {},
		ErrorHandler: func(w http.ResponseWriter, _ *http.Request, err error) { refuse(w, http.StatusBadGateway, err.Error()) },
	}
	g.mux.Handle("GET /{$}", http.RedirectHandler(Path, http.StatusFound))
	// The files hold no secret, and their plain names lead to nothing else.
	g.mux.HandleFunc("GET "+Path, func(w http.ResponseWriter, r *http.Request) {
		if fileName.MatchString(strings.TrimPrefix(r.URL.Path, Path)) {
			proxy.ServeHTTP(w, r)
		} else {
			http.NotFound(w, r)
		}
	})
	g.mux.HandleFunc("POST /session", g.openSession)
	// Only what the page uses: a session cannot invite, revoke or make the member leave.
	for _, pattern := range []string{
		"GET /v1/status", "GET /v1/members", "GET /v1/topology", "GET /v1/routes", "GET /v1/evidence", "GET /v1/log", "POST /v1/broadcast",
	} {
		g.mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
			if g.inSession(r) {
				proxy.ServeHTTP(w, r)
			} else {
				refuse(w, http.StatusUnauthorized, spent)
			}
		})
	}
	return g
}

const spent = "this link has been used, or is from an earlier run: open the last one that `peerctl dashboard` printed"

// Link is the address that lets one tab in.
func (g *Gate) Link() string {
	g.mu.Lock()
	defer g.mu.Unlock()
	return "http://" + g.addr + Path + "#" + g.ticket
}

func (g *Gate) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Cache-Control", "no-store")
	// Any port will do, so that a tunnel may change it. A name may have been rebound.
	host, _, _ := net.SplitHostPort(r.Host)
	origin := r.Header.Get("Origin")
	if host != "localhost" && !net.ParseIP(host).IsLoopback() || origin != "" && origin != "http://"+r.Host {
		refuse(w, http.StatusForbidden, "only the dashboard's own page may call this address")
		return
	}
	g.mux.ServeHTTP(w, r)
}

func bearer(r *http.Request) []byte {
	return []byte(strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer "))
}

func (g *Gate) openSession(w http.ResponseWriter, r *http.Request) {
	key := rand.Text()
	g.mu.Lock()
	valid := subtle.ConstantTimeCompare(bearer(r), []byte(g.ticket)) == 1
	if valid {
		g.ticket = rand.Text()
		g.sessions = append(g.sessions[max(0, len(g.sessions)+1-maxSessions):], sha256.Sum256([]byte(key)))
	}
	g.mu.Unlock()
	if !valid {
		refuse(w, http.StatusUnauthorized, spent)
		return
	}
	g.announce(g.Link())
	answer(w, http.StatusOK, "key", key)
}

// inSession compares hashes, whose timing says nothing about a key.
func (g *Gate) inSession(r *http.Request) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return slices.Contains(g.sessions, sha256.Sum256(bearer(r)))
}

func refuse(w http.ResponseWriter, status int, reason string) { answer(w, status, "error", reason) }

func answer(w http.ResponseWriter, status int, field, value string) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(map[string]string{field: value}) // the browser has gone
}
