package api

import (
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"
)

const (
	maxTimeout   = 24 * time.Hour
	maxJSONBytes = 1 << 20
)

// checkParameters keeps a misspelt guarantee from meaning the weakest one.
func checkParameters(r *http.Request, known []string) error {
	query, err := url.ParseQuery(r.URL.RawQuery)
	if err != nil {
		return invalid("the query is malformed: %v", err)
	}
	for name := range query {
		if !slices.Contains(known, name) {
			return invalid("unknown parameter %q: this route takes [%s]", name, strings.Join(known, ", "))
		}
	}
	return nil
}

// flag reads a parameter that is true if given alone.
func flag(query url.Values, name string) (bool, error) {
	if query.Get(name) == "" {
		return query.Has(name), nil
	}
	value, err := strconv.ParseBool(query.Get(name))
	if err != nil {
		return false, invalid("%s must be true or false, not %q", name, query.Get(name))
	}
	return value, nil
}

func timeout(query url.Values) (time.Duration, error) {
	if !query.Has("timeout") {
		return DefaultTimeout, nil
	}
	d, err := time.ParseDuration(query.Get("timeout"))
	if err != nil || d <= 0 || d > maxTimeout {
		return 0, invalid("the timeout must be above zero and at most 24h, as in 30s, not %q", query.Get("timeout"))
	}
	return d, nil
}

// readJSON decodes a request's body. An empty one leaves into as it is.
func readJSON(w http.ResponseWriter, r *http.Request, into any) error {
	decoder := json.NewDecoder(http.MaxBytesReader(w, r.Body, maxJSONBytes))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(into); err != nil && !errors.Is(err, io.EOF) {
		return invalid("the body is not the JSON expected: %v", err)
	}
	return nil
}

// readBody reads up to one byte more than limit, so that the node refuses a body that is too long.
func readBody(r *http.Request, what string, limit int64) ([]byte, error) {
	body, err := io.ReadAll(io.LimitReader(r.Body, limit+1))
	if err != nil {
		return nil, invalid("reading the %s: %v", what, err)
	}
	return body, nil
}

func writeJSON(w http.ResponseWriter, status int, body any) {
	encoded, err := json.Marshal(body)
	if err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
		return
	}
	w.Header().Set("Content-Type", "application/json")
	// With its length known, the answer is whole even while the request streams on.
	w.Header().Set("Content-Length", strconv.Itoa(len(encoded)+1))
	w.WriteHeader(status)
	_, _ = w.Write(append(encoded, '\n')) // the client has gone
	_ = http.NewResponseController(w).Flush()
}
