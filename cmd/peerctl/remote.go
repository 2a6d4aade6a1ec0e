package main

import (
	"crypto/tls"
	"crypto/x509"
	"os"

	"github.com/spf13/cobra"

	"github.com/peerd/peerd/api"
	"github.com/peerd/peerd/cmd/internal/cli"
	"github.com/peerd/peerd/internal/core/text"
)

// remote holds the flags that lead to a member's TCP listener.
type remote struct {
	url, tokenFile, caFile string
	// overruled reports whether a flag names a home, which goes before PEERD_API.
	overruled func() bool
}

func (r *remote) register(root *cobra.Command) {
	flags := root.PersistentFlags()
	flags.StringVar(&r.url, "api", os.Getenv("PEERD_API"), "use the member whose api.listen is at this `URL` (PEERD_API)")
	flags.StringVar(&r.tokenFile, "api-token-file", os.Getenv("PEERD_API_TOKEN_FILE"), "the `file` with its token (PEERD_API_TOKEN_FILE)")
	flags.StringVar(&r.caFile, "api-ca", os.Getenv("PEERD_API_CA"), "trust the certificates in this `file` (PEERD_API_CA)")
	root.MarkFlagsMutuallyExclusive("api", "home")
	root.MarkFlagsMutuallyExclusive("api", "node")
	r.overruled = func() bool { return flags.Changed("home") || flags.Changed("node") }
}

func (r *remote) chosen() bool { return r.url != "" && !r.overruled() }

func (r *remote) client() (*api.Client, error) {
	if r.tokenFile == "" {
		return nil, cli.Invalidf("--api needs --api-token-file: the token is in %s in that member's home", api.TokenFile)
	}
	token, err := api.ReadToken(r.tokenFile)
	if err != nil {
		return nil, cli.Invalid(err)
	}
	trust := &tls.Config{}
	if r.caFile != "" {
		certificates, err := text.ReadFile(r.caFile, 1<<20)
		if err != nil {
			return nil, cli.Invalid(err)
		}
		if trust.RootCAs = x509.NewCertPool(); !trust.RootCAs.AppendCertsFromPEM([]byte(certificates)) {
			return nil, cli.Invalidf("%s holds no PEM certificate", r.caFile)
		}
	}
	return api.NewRemoteClient(r.url, token, trust)
}
