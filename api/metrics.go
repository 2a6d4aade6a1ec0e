package api

import (
	"context"
	"net/http"
	"net/http/pprof"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/peerd/peerd/node"
)

// metrics serves /metrics. The member is read at each scrape, so an idle one does
// no work. Every label's values come from the code or the configuration.
type metrics struct {
	handler  http.Handler
	requests *prometheus.CounterVec
	refused  prometheus.Counter
}

func newMetrics(n *node.Node) metrics {
	m := metrics{
		requests: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "peerd_api_requests_total", Help: "API requests that have ended.",
		}, []string{"route", "code"}),
		refused: prometheus.NewCounter(prometheus.CounterOpts{
			Name: "peerd_api_refused_total", Help: "Requests that the TCP listener turned away.",
		}),
	}
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
		m.requests, m.refused, collector{n})
	m.handler = promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: 8})
	return m
}

func (s *Server) scrape(w http.ResponseWriter, r *http.Request) (any, error) {
	s.metrics.handler.ServeHTTP(w, r)
	return nil, nil
}

type collector struct{ node *node.Node }

// Describe leaves the collector unchecked, as counters appear when first counted.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(metrics chan<- prometheus.Metric) {
	out, s := samples(metrics), c.node.Status()
	out.gauge("info", "Always 1.", 1, "name", s.Name, "cluster", s.Cluster, "overlay", s.Overlay, "version", s.Version)
	out.gauge("ready", "1 if the member has its place in the overlay.", oneIf(s.Ready))
	out.gauge("problems", "How many problems peerctl status lists.", float64(len(s.Problems)))
	out.gauge("neighbors", "This member's neighbors.", float64(len(s.Neighbors)))
	out.gauge("links", "Links among the live members.", float64(s.Links))
	out.gauge("faults_wanted", "Faulty relays that the cluster is meant to tolerate.", float64(s.Faults))
	out.gauge("faults_tolerated", "Faulty relays that this member's routes survive.", float64(s.FaultsTolerated))
	out.gauge("flooding", "1 if broadcasts are flooded for want of routes.", oneIf(s.Flooding))
	out.gauge("pbft_has_quorum", "1 if a quorum of replicas is live.", oneIf(s.PBFT.HasQuorum))
	out.gauge("pbft_forked", "1 if this member has seen two histories of the ordered log.", oneIf(s.PBFT.Conflict != nil && !s.PBFT.Conflict.Past))
	out.gauge("pbft_quorum", "Replicas that must vote.", float64(s.PBFT.Quorum))
	out.gauge("pbft_replicas", "Replicas, live or not.", float64(len(s.PBFT.Replicas)))
	out.gauge("pbft_epoch", "Changes of the replica set.", float64(s.PBFT.Epoch))
	out.gauge("pbft_view", "The view, from 0 in each epoch.", float64(s.PBFT.View))
	out.gauge("pbft_height", "Blocks committed.", float64(s.PBFT.Height))
	out.gauge("pbft_committed", "The position of the last ordered message.", float64(s.PBFT.Committed))
	out.counter("log_entries", "Entries ever written to the delivery log.", s.Log.Cursor)
	out.counter("log_trimmed", "Entries that retention has removed.", s.Log.Trimmed)
	out.gauge("log_bytes", "The size of the delivery log.", float64(s.Log.Bytes))
	for _, h := range s.Handlers {
		out.counter("handler_runs", "Runs of a handler.", h.Runs, "handler", h.Name)
		out.counter("handler_failures", "Runs of a handler that failed.", h.Failures, "handler", h.Name)
		out.counter("handler_lost", "Events that a handler skipped or missed.", h.Lost, "handler", h.Name)
		out.gauge("handler_backlog", "Log entries that a handler has yet to look at.", float64(h.Backlog), "handler", h.Name)
		out.gauge("handler_failing", "1 while a handler retries an event.", oneIf(h.Failing != ""), "handler", h.Name)
	}
	// An alert on an increase needs the zero that comes before it.
	out.counter("pbft_view_changes", "View changes that this member took part in.", s.Counters["pbft_view_changes"])
	delete(s.Counters, "pbft_view_changes")
	for name, count := range s.Counters {
		out.counter(name, "The counter "+name+" of peerctl status.", count)
	}
	c.collectMembers(out)
}

func (c collector) collectMembers(out samples) {
	states, liveReplicas := map[string]float64{node.Alive: 0, node.Down: 0, node.Left: 0, node.Revoked: 0}, 0.0
	for _, m := range c.node.Members() {
		states[m.State]++
		liveReplicas += oneIf(m.Replica && m.State == node.Alive)
	}
	for state, count := range states {
		out.gauge("members", "The members that this one has heard of.", count, "state", state)
	}
	out.gauge("pbft_live_replicas", "Replicas that links lead to.", liveReplicas)
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	if evidence, err := c.node.Evidence(ctx); err == nil {
		out.gauge("accused_members", "Members proven to have equivocated.", float64(len(evidence)))
	}
}

// samples takes metrics, whose labels alternate names and values.
type samples chan<- prometheus.Metric

func (s samples) gauge(name, help string, value float64, labels ...string) {
	s.add(name, help, prometheus.GaugeValue, value, labels)
}

func (s samples) counter(name, help string, value uint64, labels ...string) {
	s.add(name+"_total", help, prometheus.CounterValue, float64(value), labels)
}

func (s samples) add(name, help string, kind prometheus.ValueType, value float64, pairs []string) {
	labels := prometheus.Labels{}
	for i := 0; i < len(pairs); i += 2 {
		labels[pairs[i]] = pairs[i+1]
	}
	desc := prometheus.NewDesc("peerd_"+name, help, nil, labels)
	metric, err := prometheus.NewConstMetric(desc, kind, value)
	if err != nil {
		metric = prometheus.NewInvalidMetric(desc, err)
	}
	s <- metric
}

func oneIf(b bool) float64 {
	if b {
		return 1
	}
	return 0
}

func (s *Server) profile(w http.ResponseWriter, r *http.Request) (any, error) {
	if !s.access.Load().pprof {
		return nil, &Error{Message: "profiles are off: set api.pprof = true, and send peerd SIGHUP", Kind: "not_found"}
	}
	// The command line is left out, since it may hold a token.
	switch r.PathValue("profile") {
	case "profile":
		pprof.Profile(w, r)
	case "trace":
		pprof.Trace(w, r)
	default:
		pprof.Index(w, r)
	}
	return nil, nil
}
