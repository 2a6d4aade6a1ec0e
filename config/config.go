// Package config holds peerd's settings. Each has a key, such as
// "broadcast.repair", and is taken from the first of these that sets it: a flag,
// the environment (PEERD_BROADCAST_REPAIR), config.toml in the home, the default.
package config

import (
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/peerd/peerd/internal/core/address"
	"github.com/peerd/peerd/internal/core/setting"
)

// FileName is the configuration file within a home.
const FileName = "config.toml"

// Config is a member's settings. Start from Default or Load.
type Config struct {
	// Home is the directory of the member's keys and data.
	Home string `toml:"-"`

	Name      string            `toml:"name" doc:"What the others call this member. Empty keeps the last name, or makes one from the host name."`
	Token     string            `toml:"token" doc:"The token to join with. It is needed only at the first start."`
	TokenFile string            `toml:"token_file" doc:"A file that holds the token, relative to the home."`
	Listen    []string          `toml:"listen" doc:"Where to accept members. host:port means TCP and QUIC."`
	Announce  []string          `toml:"announce" doc:"The addresses to give out, if not those listened on."`
	Join      []string          `toml:"join" doc:"Members to contact, besides those in the token."`
	MDNS      bool              `toml:"mdns" doc:"Find members on the LAN by multicast."`
	Transport string            `toml:"transport" doc:"What to dial first: tcp or quic."`
	Misbehave string            `toml:"misbehave" doc:"For tests only: drop, corrupt, equivocate, pollute, spam, stall, drip, inflate, spray, reopen, usurp or random."`
	Tags      map[string]string `toml:"tags" reload:"yes" doc:"Labels that every member can see."`

	Log       Log       `toml:"log"`
	Overlay   Overlay   `toml:"overlay"`
	Expander  Expander  `toml:"expander"`
	DeBruijn  DeBruijn  `toml:"debruijn"`
	Broadcast Broadcast `toml:"broadcast"`
	PBFT      PBFT      `toml:"pbft"`
	Storage   Storage   `toml:"storage"`
	API       API       `toml:"api"`

	Handlers []Handler `toml:"handlers" reload:"yes" doc:"Commands to run on deliveries, changes of membership and queries."`
}

// API is the section [api]. The socket in the home is served whatever it says.
type API struct {
	Listen           string `toml:"listen" doc:"A host:port at which to serve the API over TCP too, behind a token. Empty is off."`
	TokenFile        string `toml:"token_file" reload:"yes" doc:"A file that holds that token. Empty is api.token in the home, which peerd makes."`
	MonitorTokenFile string `toml:"monitor_token_file" reload:"yes" doc:"A file with a second token, good only for /metrics, /healthz and /readyz."`
	TLSCert          string `toml:"tls_cert" reload:"yes" doc:"A PEM certificate chain, which turns TLS on. Turning it on or off takes a restart."`
	TLSKey           string `toml:"tls_key" reload:"yes" doc:"That certificate's PEM key."`
	Pprof            bool   `toml:"pprof" reload:"yes" doc:"Serve Go's profiles under /debug/pprof/."`
}

// Log is the section [log].
type Log struct {
	Level  string `toml:"level" reload:"yes" doc:"debug, info, warn or error."`
	Format string `toml:"format" doc:"text or json."`
}

// Overlay is the section [overlay], which applies to every kind of overlay.
type Overlay struct {
	Heartbeat Duration `toml:"heartbeat" doc:"Time between signs of life on the expander and in a fixed topology. Lowering it costs idle traffic."`
	Suspect   Duration `toml:"suspect" doc:"How long a neighbor may be silent. Raising it forgives longer pauses and slows repair. Ring and de Bruijn links are checked twice in that time."`
	Topology  string   `toml:"topology" doc:"A graph file, relative to the home, that fixes the links in place of an overlay."`
}

// Expander is the section [expander]. All members should agree on it.
type Expander struct {
	Degree  int     `toml:"degree" doc:"Neighbors to aim for. Raising it buys connectivity with connections."`
	Epsilon int     `toml:"epsilon" doc:"How far the number of neighbors may stray from that."`
	Climb   float64 `toml:"climb" doc:"The chance that a walk request climbs on toward the root. Raising it loads the root."`
}

// DeBruijn is the section [debruijn]. All members should agree on it.
type DeBruijn struct {
	MinMembers int `toml:"min_members" doc:"A smaller group borrows a member or merges. Raising it costs links."`
	MaxMembers int `toml:"max_members" doc:"A larger group splits."`
	Degree     int `toml:"degree" doc:"Links from each group, a power of two. Raising it shortens routes."`
}

// Broadcast is the section [broadcast].
type Broadcast struct {
	Repair bool   `toml:"repair" doc:"Fetch missed messages from neighbors. Without it, one loss stops that source's messages here."`
	Routes string `toml:"routes" doc:"The route builder: optimal, fast, pathfind, bruteforce or flood."`
}

// PBFT is the section [pbft].
type PBFT struct {
	Votes string `toml:"votes" doc:"How votes are spread: coded or forward. Members may differ."`
}

// Storage is the section [storage].
type Storage struct {
	Sync       bool     `toml:"sync" doc:"Wait for the disk before acknowledging. Without it a power cut can lose messages."`
	RetainAge  Duration `toml:"retain_age" reload:"yes" doc:"How much running time a message stays in the log."`
	RetainSize Size     `toml:"retain_size" reload:"yes" doc:"How large the log grows. Older messages make way."`
}

// Default returns the settings of a member whose home has no config.toml.
func Default(home string) Config {
	x, d := setting.DefaultExpander(), setting.DefaultDeBruijn()
	return Config{
		Home:      home,
		Listen:    []string{fmt.Sprintf(":%d", address.DefaultPort)},
		Transport: "tcp",
		Log:       Log{Level: "info", Format: "text"},
		Overlay:   Overlay{Heartbeat: Duration(x.Heartbeat), Suspect: Duration(x.Suspect)},
		Expander:  Expander{x.Degree, x.Epsilon, x.Climb},
		DeBruijn:  DeBruijn{d.MinMembers, d.MaxMembers, d.Degree},
		Broadcast: Broadcast{Repair: true, Routes: setting.DefaultRouteAlgorithm},
		PBFT:      PBFT{Votes: setting.DefaultVoteMode},
		Storage:   Storage{Sync: true, RetainAge: Duration(7 * 24 * time.Hour), RetainSize: 2 << 30},
	}
}

// DefaultHome is $PEERD_HOME, or else .peerd in the user's home directory.
func DefaultHome() string {
	if home := os.Getenv("PEERD_HOME"); home != "" {
		return home
	}
	user, _ := os.UserHomeDir() // without one, the working directory will do
	return filepath.Join(user, ".peerd")
}

// Path resolves a setting that names a file.
func (c *Config) Path(file string) string {
	if filepath.IsAbs(file) {
		return file
	}
	return filepath.Join(c.Home, file)
}
