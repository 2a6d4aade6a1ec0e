// Package doctor checks what can be checked of a member without its daemon: its
// home, keys, configuration and disk, and, while it is down, its ports and join
// addresses. It changes nothing.
package doctor

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"syscall"
	"time"

	"github.com/peerd/peerd/api"
	"github.com/peerd/peerd/config"
	"github.com/peerd/peerd/internal/core/address"
	"github.com/peerd/peerd/internal/core/errs"
	"github.com/peerd/peerd/internal/daemon/home"
	"github.com/peerd/peerd/node"
)

const (
	dialTimeout = 3 * time.Second
	// The store needs room to compact, and one message may be large.
	leastFreeBytes = 64 << 20
	ampleFreeBytes = 1 << 30
)

type exam struct {
	home     home.Home
	findings []node.Finding
}

func (e *exam) add(check, level, format string, args ...any) {
	e.findings = append(e.findings, node.Finding{Check: check, Level: level, Detail: fmt.Sprintf(format, args...)})
}

// Examine checks a home, and reports whether a daemon runs in it. environ is in
// the form of os.Environ.
func Examine(ctx context.Context, dir string, environ []string) (findings []node.Finding, running bool) {
	e := &exam{home: home.Home(dir)}
	if _, err := os.ReadDir(dir); err != nil {
		e.add("home", node.Problem, "%v: name the home with --home, or make one with `peerctl init` or `peerd --token TOKEN`", err)
		return e.findings, false
	}
	e.add("home", node.Fine, "%s", dir)
	join := e.keys()
	c, usable := e.configuration(environ)
	e.disk()
	pid, running := e.home.Running()
	if running {
		e.add("daemon", node.Fine, "running, pid %d", pid)
		return e.findings, true
	}
	e.add("daemon", node.Problem, "not running: start peerd")
	if usable {
		e.ports(c)
		e.joins(ctx, slices.Compact(slices.Sorted(slices.Values(slices.Concat(c.Join, join)))))
	}
	return e.findings, false
}

// keys returns the join addresses that came with the member's token.
func (e *exam) keys() []string {
	m, err := e.home.Membership()
	if err != nil {
		e.add("keys", node.Problem, "%s", errs.Explain(err))
		return nil
	}
	e.add("keys", node.Fine, "%s is a member of the cluster %x", m.Name, m.Cluster.ID[:4])
	if _, err := e.home.Authority(m.Cluster); err == nil {
		e.add("keys", node.Fine, "this home holds the cluster's %s: keep a backup", home.AuthorityFile)
	} else if !errors.Is(err, home.ErrNoAuthority) {
		e.add("keys", node.Problem, "%s", errs.Explain(err))
	}
	for _, name := range []string{home.MemberFile, home.AuthorityFile, api.TokenFile} {
		path := filepath.Join(string(e.home), name)
		if info, err := os.Stat(path); err == nil && info.Mode()&0o077 != 0 {
			e.add("keys", node.Warning, "%s is open to other users: chmod 600 it", path)
		}
	}
	return m.Join
}

func (e *exam) configuration(environ []string) (c config.Config, usable bool) {
	c, err := config.Load(string(e.home), environ)
	if err == nil {
		err = c.Validate()
	}
	usable = err == nil
	if _, damaged := e.home.Membership(); usable && damaged == nil { // else keys has said so
		err = errors.Join(node.Check(c), api.Check(c))
	}
	if err != nil {
		e.add("config", node.Problem, "%s", errs.Explain(err))
	} else {
		e.add("config", node.Fine, "valid")
	}
	return c, usable
}

func (e *exam) disk() {
	var fs syscall.Statfs_t
	if err := syscall.Statfs(string(e.home), &fs); err != nil {
		e.add("disk", node.Warning, "cannot tell how much is free: %v", err)
		return
	}
	const mayWrite = 2 // W_OK
	switch free, err := fs.Bavail*uint64(fs.Bsize), syscall.Access(string(e.home), mayWrite); {
	case err != nil:
		e.add("disk", node.Problem, "this user cannot write to the home: %v", err)
	case free < leastFreeBytes:
		e.add("disk", node.Problem, "only %d MiB free: free some space, or lower storage.retain_size", free>>20)
	case free < ampleFreeBytes:
		e.add("disk", node.Warning, "only %d MiB free", free>>20)
	default:
		e.add("disk", node.Fine, "%d GiB free", free>>30)
	}
}

func hostPort(a address.Address) string { return net.JoinHostPort(a.Host, strconv.Itoa(int(a.Port))) }

func (e *exam) ports(c config.Config) {
	for _, a := range address.ParseAll(c.Listen) {
		if a.TCP {
			e.port("tcp", hostPort(a), "listen")
		}
		if a.QUIC {
			e.port("udp", hostPort(a), "listen")
		}
	}
	if c.API.Listen != "" {
		e.port("tcp", c.API.Listen, "api.listen")
	}
}

func (e *exam) port(network, addr, key string) {
	var socket interface{ Close() error }
	var err error
	if network == "udp" {
		socket, err = net.ListenPacket(network, addr)
	} else {
		socket, err = net.Listen(network, addr)
	}
	if err != nil {
		e.add("ports", node.Problem, "%v: free it, or change the setting %s", err, key)
		return
	}
	_ = socket.Close()
	e.add("ports", node.Fine, "%s %s is free", network, addr)
}

// joins only opens a TCP connection. Who answers, the running daemon finds out.
func (e *exam) joins(ctx context.Context, addrs []string) {
	targets := slices.DeleteFunc(address.ParseAll(addrs), func(a address.Address) bool { return !a.TCP })
	failures := make([]error, len(targets))
	var dials sync.WaitGroup
	for i, a := range targets {
		dials.Go(func() {
			conn, err := (&net.Dialer{Timeout: dialTimeout}).DialContext(ctx, "tcp", hostPort(a))
			if failures[i] = err; err == nil {
				_ = conn.Close()
			}
		})
	}
	dials.Wait()
	level := node.Problem
	if slices.Contains(failures, nil) {
		level = node.Warning // one is enough
	}
	for i, err := range failures {
		if err != nil {
			e.add("join", level, "%v: is that member running, and its port open?", err)
		} else {
			e.add("join", node.Fine, "%s accepts connections", hostPort(targets[i]))
		}
	}
}
