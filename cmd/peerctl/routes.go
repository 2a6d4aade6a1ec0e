package main

import (
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/peerd/peerd/broadcast/route"
	"github.com/peerd/peerd/cmd/internal/cli"
	"github.com/peerd/peerd/internal/daemon/topofile"
)

// maxRouteFaults keeps f+1 far from overflow. No file that can be read has such a degree.
const maxRouteFaults = 1 << 20

type routesReport struct {
	Nodes           int         `json:"nodes"`
	Edges           int         `json:"edges"`
	Source          string      `json:"source"`
	Algorithm       string      `json:"algorithm"`
	Routes          [][2]string `json:"routes"`
	Messages        int         `json:"messages"`
	FaultsTolerated int         `json:"faults_tolerated"`
	// Isolated and Cut say why the routes tolerate less than was asked for.
	Isolated string   `json:"isolated,omitempty"`
	Cut      []string `json:"cut,omitempty"`
}

func (a *app) routes() *cobra.Command {
	var file, source, algorithm string
	var faults int
	cmd := &cobra.Command{
		Use: "routes --topology FILE --source ID", Short: "Build a broadcast's routes on a graph file, without a daemon", Args: cobra.NoArgs,
	}
	var names []string
	for _, known := range route.Algorithms() {
		names = append(names, string(known))
	}
	cmd.Flags().StringVar(&file, "topology", "", "an edge list, CSV, GML, GraphML or DOT `file`")
	cmd.Flags().StringVar(&source, "source", "", "the `id` of the sending node (default: the file's first)")
	cmd.Flags().IntVar(&faults, "faults", 1, "how many faulty relays the routes must survive")
	cmd.Flags().StringVar(&algorithm, "algorithm", string(route.Optimal), list(names))
	_ = cmd.MarkFlagRequired("topology")
	choices(cmd, "algorithm", names...)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		builder, err := route.ParseAlgorithm(algorithm)
		if err != nil {
			return cli.Invalid(err)
		}
		if faults < 0 || faults > maxRouteFaults {
			return cli.Invalidf("--faults must be between 0 and %d", maxRouteFaults)
		}
		topology, err := readTopology(file)
		if err != nil {
			return err
		}
		from, found := topology.Index(source)
		if !cmd.Flags().Changed("source") {
			from = 0
		} else if !found {
			return cli.Invalidf("%s has no node %q: its ids begin with %s", file, source, list(topology.Nodes[:min(len(topology.Nodes), 5)]))
		}
		return a.buildRoutes(topology, from, faults, builder)
	}
	return cmd
}

// readTopology also tells the user which lines it took for something else than links.
func readTopology(file string) (*topofile.Topology, error) {
	topology, err := topofile.ReadFile(file)
	if err != nil {
		return nil, cli.Invalid(err)
	}
	for _, note := range topology.Notes {
		notice("%s: %s", file, note)
	}
	return topology, nil
}

func (a *app) buildRoutes(topology *topofile.Topology, source, faults int, builder route.Algorithm) error {
	routes, err := route.Build(topology.Links, source, faults, builder)
	culprit := "the graph cannot tolerate " + plural(faults, "fault")
	if weak, ok := errors.AsType[*route.WeakError](err); ok {
		routes, culprit = weak.Routes, fmt.Sprintf("the %s builder failed, where optimal tolerates %s", builder, plural(weak.Possible, "fault"))
	} else if err != nil {
		return cli.Invalidf("%w; use --algorithm optimal", err)
	}
	r := routesReport{
		Nodes: len(topology.Nodes), Source: topology.Nodes[source], Algorithm: string(builder),
		Routes: [][2]string{}, Messages: routes.Messages(), FaultsTolerated: routes.Tolerated,
	}
	ends := 0
	for from, next := range routes.Next {
		ends += len(topology.Links[from])
		for _, to := range next {
			r.Routes = append(r.Routes, [2]string{topology.Nodes[from], topology.Nodes[to]})
		}
	}
	r.Edges = ends / 2
	if routes.Tolerated < faults {
		r.Isolated, r.Cut = topology.Nodes[routes.Weakest], idsOf(topology, routes.Cut)
	}
	if err := a.show(r, func(t *table) { printRoutes(t, r, topology, routes) }); err != nil || routes.Tolerated >= faults {
		return err
	}
	if routes.Tolerated < 0 {
		return fmt.Errorf("%s: no path at all leads from %s to node %s (the cut is empty)", culprit, r.Source, r.Isolated)
	}
	return fmt.Errorf("%s: the cut {%s} isolates node %s from %s", culprit, strings.Join(r.Cut, ", "), r.Isolated, r.Source)
}

func idsOf(topology *topofile.Topology, indices []int) (ids []string) {
	for _, i := range indices {
		ids = append(ids, topology.Nodes[i])
	}
	return ids
}

func printRoutes(t *table, r routesReport, topology *topofile.Topology, routes *route.Routes) {
	outcome := "tolerate " + plural(r.FaultsTolerated, "fault")
	if r.FaultsTolerated < 0 {
		outcome = "do not reach every node"
	}
	t.line("%s, %s. From %s, %s routes take %s and %s.", plural(r.Nodes, "node"), plural(r.Edges, "edge"),
		r.Source, r.Algorithm, plural(r.Messages, "message"), outcome)
	t.row()
	t.row("NODE", "SENDS TO")
	for from, next := range routes.Next {
		ids := idsOf(topology, next)
		for i, id := range ids {
			if strings.Contains(id, ",") {
				ids[i] = `"` + id + `"`
			}
		}
		t.row(topology.Nodes[from], list(ids))
	}
}
