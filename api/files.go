package api

import (
	_ "embed"
	"net/http"

	"github.com/peerd/peerd/internal/daemon/dashboard"
)

//go:embed openapi.yaml
var openAPI []byte

func (s *Server) description(w http.ResponseWriter, _ *http.Request) (any, error) {
	w.Header().Set("Content-Type", "application/yaml")
	_, _ = w.Write(openAPI) // the client has gone
	return nil, nil
}

func (s *Server) dashboard(w http.ResponseWriter, r *http.Request) (any, error) {
	dashboard.ServeFile(w, r, r.PathValue("file"))
	return nil, nil
}
