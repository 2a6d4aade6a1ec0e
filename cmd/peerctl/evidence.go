package main

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/peerd/peerd/api"
	"github.com/peerd/peerd/cmd/internal/cli"
	"github.com/peerd/peerd/internal/core/text"
	"github.com/peerd/peerd/node"
)

const maxEvidenceBytes = 64 << 20

// signedTwice says what each kind of evidence shows, up to its id.
var signedTwice = map[string]string{"equivocation": "messages as", "double_spend": "transfers as", "two_records": "directory records with version"}

func (a *app) evidence() *cobra.Command {
	cmd := &cobra.Command{
		Use: "evidence", Short: "List the members proven to have equivocated", Args: cobra.NoArgs,
		Example: "  peerctl evidence --json > proof.json\n  peerctl evidence verify proof.json",
		RunE: a.briefly(func(ctx context.Context, client *api.Client, _ []string) error {
			all, err := client.Evidence(ctx)
			return a.showUnless(err, all, func(t *table) {
				if len(all) == 0 {
					t.line("There is no evidence against any member.")
					return
				}
				t.row("ACCUSED", "KIND", "GUARANTEE", "ID")
				for _, e := range all {
					t.row(e.Accused, e.Kind, cmp.Or(e.Guarantee, "-"), e.ID)
				}
			})
		}),
	}
	cmd.AddCommand(&cobra.Command{
		Use: "verify FILE", Short: "Check the output of `evidence --json`, without a daemon; - is stdin", Args: cobra.ExactArgs(1),
		RunE: func(_ *cobra.Command, args []string) error { return a.verifyEvidence(args[0]) },
	})
	return cmd
}

func (a *app) verifyEvidence(path string) error {
	if path == "-" {
		path = "/dev/stdin"
	}
	content, err := text.ReadFile(path, maxEvidenceBytes)
	if err != nil {
		return cli.Invalid(err)
	}
	if strings.HasPrefix(strings.TrimSpace(content), "{") { // one proof, cut from the list
		content = "[" + content + "]"
	}
	var all []node.Evidence
	if err := json.Unmarshal([]byte(content), &all); err != nil {
		return cli.Invalidf("%s is not the output of `peerctl evidence --json`: %w", path, err)
	}
	if len(all) == 0 {
		return fmt.Errorf("%s holds no evidence", path)
	}
	for i, e := range all {
		if err := e.Verify(); err != nil {
			return fmt.Errorf("proof %d does NOT hold: %w", i+1, err)
		}
	}
	return a.show(all, func(t *table) {
		for _, e := range all {
			t.line("Proven: %s (said to be %s) signed two %s %s in cluster %s", e.AccusedID, e.Accused, signedTwice[e.Kind], e.ID, e.Cluster)
		}
	})
}
