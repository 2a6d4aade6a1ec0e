package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/pflag"

	"github.com/peerd/peerd/config"
	"github.com/peerd/peerd/internal/daemon/misbehave"
)

type flags struct {
	all          *pflag.FlagSet
	home         string
	check, print bool
	set          []string
	// keys maps a flag to the setting that it stands for.
	keys map[string]string
}

func (f *flags) register(all *pflag.FlagSet) {
	f.all, all.SortFlags = all, false
	all.StringVar(&f.home, "home", config.DefaultHome(), "the member's `directory` (PEERD_HOME)")
	all.String("token", "", "join with this `token`, from peerctl invite")
	all.String("token-file", "", "read the token from this `file`")
	all.String("name", "", "what the others call this member")
	all.StringSlice("join", nil, "contact a member at this `address` (repeatable)")
	all.StringSlice("listen", nil, "accept members at this `address` (repeatable; default :7650)")
	all.StringSlice("announce", nil, "give out this `address`, in place of those listened on (repeatable)")
	all.Bool("mdns", false, "find members on the LAN by multicast")
	all.String("topology", "", "fix the links to the graph in this `file`")
	all.StringSlice("tag", nil, "label this member with `KEY=VALUE` (repeatable)")
	all.String("log-level", "", "debug, info, warn or error")
	all.String("misbehave", "", fmt.Sprintf("for tests: lie in this `mode`, one of %v", misbehave.Modes()))
	f.keys = map[string]string{
		"token": "token", "token-file": "token_file", "name": "name", "join": "join", "listen": "listen",
		"announce": "announce", "mdns": "mdns", "topology": "overlay.topology", "tag": "tags",
		"log-level": "log.level", "misbehave": "misbehave",
	}
	all.StringArrayVar(&f.set, "set", nil, "change any setting, as `KEY=VALUE` (repeatable)")
	all.BoolVar(&f.check, "check", false, "validate the configuration and exit")
	all.BoolVar(&f.print, "print-config", false, "print the configuration in force and exit")
}

// load reads the file and the environment, and applies the flags.
func (f *flags) load() (config.Config, error) {
	c, err := config.Load(f.home, os.Environ())
	if err != nil {
		return c, err
	}
	var assignments []string
	f.all.Visit(func(flag *pflag.Flag) {
		value := flag.Value.String()
		if list, ok := flag.Value.(pflag.SliceValue); ok {
			value = strings.Join(list.GetSlice(), ",")
		}
		if isFile := flag.Name == "token-file" || flag.Name == "topology"; isFile && value != "" {
			value, _ = filepath.Abs(value) // a flag's file is where the user stands, not in the home
		}
		if key, ok := f.keys[flag.Name]; ok {
			assignments = append(assignments, key+"="+value)
		}
	})
	if err := c.SetAll(append(f.set, assignments...)); err != nil {
		return c, err
	}
	return c, c.Validate()
}
