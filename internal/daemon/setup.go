package daemon

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/peerd/peerd/client"
	"github.com/peerd/peerd/config"
	"github.com/peerd/peerd/internal/core/errs"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/setting"
	"github.com/peerd/peerd/internal/core/text"
	"github.com/peerd/peerd/internal/daemon/home"
	"github.com/peerd/peerd/internal/daemon/topofile"
	"github.com/peerd/peerd/internal/machine/directory"
	"github.com/peerd/peerd/internal/machine/fixed"
)

// setup is a configuration together with the files that it refers to.
type setup struct {
	// config has its name and join addresses filled in.
	config     config.Config
	membership *home.Membership
	// changed says that member.key does not hold membership yet.
	changed  bool
	topology *fixed.Config
}

// Check reports what would keep Start from using c and the files it refers to. It
// changes nothing, and works while the member runs.
func Check(c config.Config) error {
	_, err := prepare(c)
	return err
}

func prepare(c config.Config) (*setup, error) {
	if err := c.Validate(); err != nil {
		return nil, errs.Mark(client.ErrInvalid, err)
	}
	if err := checkHandlers(c); err != nil {
		return nil, err
	}
	token, err := readToken(c)
	if err != nil {
		return nil, errs.Mark(client.ErrInvalid, err)
	}
	s := &setup{config: c}
	switch s.membership, err = home.Home(c.Home).Membership(); {
	case errors.Is(err, home.ErrNoMember) && token != nil:
		s.membership, s.changed = &home.Membership{Identity: token.Redeem()}, true
	case errors.Is(err, home.ErrNoMember):
		return nil, errs.Mark(client.ErrInvalid, err)
	case err != nil:
		return nil, err
	case token != nil && token.Cluster.ID != s.membership.Cluster.ID:
		return nil, errs.Errorf(client.ErrInvalid, "the token is for another cluster than the one that %s belongs to: choose an empty home with --home", c.Home)
	}
	m := s.membership
	if token != nil && !slices.Equal(m.Join, token.Join) {
		m.Join, s.changed = token.Join, true
	}
	s.config.Name = cmp.Or(c.Name, m.Name, DefaultName(m.ID()))
	if m.Name != s.config.Name {
		m.Name, s.changed = s.config.Name, true
	}
	s.config.Join = slices.Compact(slices.Sorted(slices.Values(slices.Concat(c.Join, m.Join))))
	if c.Overlay.Topology != "" {
		if s.topology, err = placeInTopology(s.config); err != nil {
			return nil, errs.Mark(client.ErrInvalid, err)
		}
	}
	return s, nil
}

func readToken(c config.Config) (*member.Token, error) {
	if c.Token != "" {
		return member.ParseToken(c.Token)
	}
	if c.TokenFile == "" {
		return nil, nil
	}
	content, err := text.ReadFile(c.Path(c.TokenFile), 4*member.MaxTokenBytes)
	if errors.Is(err, os.ErrNotExist) && home.Home(c.Home).Has(home.MemberFile) {
		return nil, nil // it has served its purpose
	} else if err != nil {
		return nil, fmt.Errorf("token_file: %w", err)
	}
	return member.ParseToken(content)
}

// DefaultName is the name of a member that is given none. It ends in part of the key,
// so that members on one host differ.
func DefaultName(id member.ID) string {
	host, _ := os.Hostname()
	host, _, _ = strings.Cut(host, ".")
	if setting.CheckName(host) != nil {
		host = "member"
	}
	return host + "-" + id.String()[:4]
}

func placeInTopology(c config.Config) (*fixed.Config, error) {
	path := c.Path(c.Overlay.Topology)
	topology, err := topofile.ReadFile(path)
	if err != nil {
		return nil, fmt.Errorf("overlay.topology: %w", err)
	}
	self, found := topology.Index(strings.TrimPrefix(c.Name, fixed.NamePrefix))
	if !found {
		self, found = topology.Index(c.Name)
	}
	if !found {
		return nil, fmt.Errorf("%s has no node for the member %q: name the member after one, as in --name %s%s",
			path, c.Name, fixed.NamePrefix, topology.Nodes[0])
	}
	if degree := len(topology.Links[self]); degree > directory.MaxLinks {
		return nil, fmt.Errorf("%s gives %s %d links, and a member has at most %d", path, c.Name, degree, directory.MaxLinks)
	}
	place := &fixed.Config{Heartbeat: time.Duration(c.Overlay.Heartbeat), Suspect: time.Duration(c.Overlay.Suspect)}
	for _, other := range topology.Links[self] {
		place.Adjacent = append(place.Adjacent, topology.Nodes[other])
	}
	return place, nil
}
