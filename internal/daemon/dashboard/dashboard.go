// Package dashboard holds the web page that the daemon serves, and the gate through
// which a browser on the operator's machine reaches it.
//
// The page shows other members' text. It builds its elements without parsing HTML,
// and its Content-Security-Policy makes the browser hold it to that.
package dashboard

import (
	"cmp"
	"embed"
	"net/http"
)

//go:embed static
var static embed.FS

// Path is where the daemon serves the page.
const Path = "/dashboard/"

const policy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"

// ServeFile serves one of the page's files. The empty name is the page itself.
func ServeFile(w http.ResponseWriter, r *http.Request, name string) {
	w.Header().Set("Content-Security-Policy", policy)
	w.Header().Set("Referrer-Policy", "no-referrer")
	w.Header().Set("Cross-Origin-Opener-Policy", "same-origin")
	http.ServeFileFS(w, r, static, "static/"+cmp.Or(name, "index.html"))
}
