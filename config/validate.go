package config

import (
	"errors"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/peerd/peerd/internal/core/address"
	"github.com/peerd/peerd/internal/core/setting"
)

const (
	maxJoinAddrs  = 64
	minRetainAge  = time.Second
	minRetainSize = 64 << 10
)

// Validate names every setting that cannot work. It reads no file.
func (c *Config) Validate() error {
	var problems []error
	check := func(key string, err error) {
		if err != nil {
			problems = append(problems, fmt.Errorf("%s: %w", key, err))
		}
	}
	check("home", must(c.Home != "", "it is empty"))
	if c.Name != "" {
		check("name", setting.CheckName(c.Name))
	}
	check("listen", must(len(c.Listen) > 0, "a member needs at least one address"))
	check("listen", address.CheckAll(c.Listen, setting.MaxAddrs, false))
	check("announce", address.CheckAll(c.Announce, setting.MaxAddrs, true))
	check("join", address.CheckAll(c.Join, maxJoinAddrs, true))
	check("transport", oneOf(c.Transport, "tcp", "quic"))
	check("misbehave", setting.CheckMisbehaveMode(c.Misbehave))
	check("tags", setting.CheckTags(c.Tags))
	check("log.level", oneOf(c.Log.Level, "debug", "info", "warn", "error"))
	check("log.format", oneOf(c.Log.Format, "text", "json"))
	if c.Overlay.Heartbeat < Duration(10*time.Millisecond) || c.Overlay.Suspect < 3*c.Overlay.Heartbeat {
		check("overlay", errors.New("heartbeat must be at least 10ms, and suspect at least three heartbeats"))
	} else {
		check("expander", c.ExpanderConfig().Validate())
		check("debruijn", c.DeBruijnConfig().Validate())
	}
	check("broadcast.routes", second(setting.ParseRouteAlgorithm[string](c.Broadcast.Routes)))
	check("pbft.votes", second(setting.ParseVoteMode[string](c.PBFT.Votes)))
	check("storage.retain_age", must(c.Storage.RetainAge >= Duration(minRetainAge), `it must be a duration in quotes, such as "7d", and at least 1s`))
	check("storage.retain_size", must(c.Storage.RetainSize >= minRetainSize, "it must be at least 64KiB"))
	check("api.listen", checkHostPort(c.API.Listen))
	check("api.tls_cert", must((c.API.TLSCert == "") == (c.API.TLSKey == ""), "it goes together with api.tls_key"))
	check("handlers", checkHandlers(c.Handlers))
	return errors.Join(problems...)
}

func checkHostPort(addr string) error {
	_, port, _ := net.SplitHostPort(addr)
	_, err := strconv.ParseUint(port, 10, 16)
	return must(addr == "" || err == nil, fmt.Sprintf(`%q is not host:port, as in "127.0.0.1:7651"`, addr))
}

// ExpanderConfig returns the settings of the expander overlay, as an expander.Config.
func (c *Config) ExpanderConfig() setting.Expander {
	x := setting.DefaultExpander()
	x.Degree, x.Epsilon, x.Climb = c.Expander.Degree, c.Expander.Epsilon, c.Expander.Climb
	x.Heartbeat, x.Suspect = time.Duration(c.Overlay.Heartbeat), time.Duration(c.Overlay.Suspect)
	return x
}

// DeBruijnConfig returns the settings of the de Bruijn overlay, as a debruijn.Config.
func (c *Config) DeBruijnConfig() setting.DeBruijn {
	d := setting.DefaultDeBruijn()
	d.MinMembers, d.MaxMembers, d.Degree = c.DeBruijn.MinMembers, c.DeBruijn.MaxMembers, c.DeBruijn.Degree
	d.Heartbeat, d.Suspect = time.Duration(c.Overlay.Heartbeat), time.Duration(c.Overlay.Suspect)
	return d
}

func must(holds bool, otherwise string) error {
	if holds {
		return nil
	}
	return errors.New(otherwise)
}

func oneOf(value string, choices ...string) error {
	return must(slices.Contains(choices, value), fmt.Sprintf("%q is not one of %s", value, strings.Join(choices, ", ")))
}

func second[T any](_ T, err error) error { return err }
