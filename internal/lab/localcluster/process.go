package localcluster

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"time"
)

const (
	// stopGrace is how long a member may take to shut down before it is killed.
	stopGrace = 15 * time.Second
	// A large cluster starts in waves. All at once, its members would starve each
	// other into timeouts, and every retry would add to the load.
	wavePerCore = 8
)

// process is a member that this program started.
type process struct {
	name   string
	cmd    *exec.Cmd
	exited chan struct{}
}

// Start runs those of the named members that are stopped, and waits until all of
// them are ready. If that fails, it stops those that it started.
func (c *Cluster) Start(ctx context.Context, names ...string) (err error) {
	var started []*process
	defer func() {
		if err == nil {
			return
		}
		for _, p := range started {
			_ = p.cmd.Process.Kill() // it may have exited
			<-p.exited
		}
	}()
	running, wave := c.Running(), wavePerCore*runtime.GOMAXPROCS(0)
	for _, name := range names {
		if slices.Contains(running, name) {
			continue
		}
		p, err := c.launch(name, running)
		if err != nil {
			return err
		}
		started = append(started, p)
		switch n := len(started); {
		case n == 1 && len(running) == 0:
			// The rest need somebody to contact, or they wait for their next attempt.
			err = c.awaitAPI(ctx, p)
		case n >= 2*wave && n%wave == 0 && n < len(names):
			err = c.awaitWave(ctx, started, len(names))
		}
		if err != nil {
			return err
		}
	}
	return c.awaitReady(ctx, names, started)
}

func (c *Cluster) launch(name string, running []string) (*process, error) {
	daemon, err := c.daemon()
	if err != nil {
		return nil, err
	}
	log, err := os.OpenFile(filepath.Join(c.Home(name), logFile), os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o600)
	if err != nil {
		return nil, err
	}
	defer func() { _ = log.Close() }()
	p := &process{name, exec.Command(daemon, "--home", c.Home(name)), make(chan struct{})}
	if len(running) > 0 {
		// The founder may be down, or be this member, and its data may be gone.
		p.cmd.Args = append(p.cmd.Args, "--join", strings.Join(c.contacts(name), ","))
	}
	p.cmd.Stdout, p.cmd.Stderr, p.cmd.Dir = log, log, c.dir
	// The user's own member's name or token is not meant for these.
	p.cmd.Env = slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "PEERD_") })
	// Members that each use all the cores spend them on waking their own threads.
	// The user's GOMAXPROCS comes later, and so wins.
	cores := runtime.GOMAXPROCS(0)
	p.cmd.Env = slices.Insert(p.cmd.Env, 0, fmt.Sprint("GOMAXPROCS=", min(cores, (2*cores-1)/len(c.Names)+1)))
	p.cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	if err := p.cmd.Start(); err != nil {
		return nil, err
	}
	go func() {
		_ = p.cmd.Wait() // the log says why
		close(p.exited)
	}()
	return p, nil
}

// daemon prefers the peerd that came with this program.
func (c *Cluster) daemon() (string, error) {
	if c.Daemon != "" {
		return c.Daemon, nil
	}
	if self, err := os.Executable(); err == nil {
		if path, err := exec.LookPath(filepath.Join(filepath.Dir(self), "peerd")); err == nil {
			return path, nil
		}
	}
	path, err := exec.LookPath("peerd")
	if err != nil {
		return "", errors.New("cannot find peerd beside peerctl or on the PATH: install both programs")
	}
	return filepath.Abs(path)
}

// failure returns the last words of a process that has exited, or nil.
func (c *Cluster) failure(p *process) error {
	select {
	case <-p.exited:
	default:
		return nil
	}
	path := filepath.Join(c.Home(p.name), logFile)
	log, _ := os.ReadFile(path)
	last := strings.TrimSpace(string(log))
	return fmt.Errorf("%s exited (%s): %s\nIts log is %s", p.name, p.cmd.ProcessState, last[strings.LastIndex(last, "\n")+1:], path)
}

// Stop ends the named members' processes, with SIGKILL if kill is set, and waits
// until they are gone. It signals only a process that holds a member's home.
func (c *Cluster) Stop(kill bool, names ...string) error {
	signalled := map[string]syscall.Signal{}
	for began := time.Now(); time.Since(began) < 2*stopGrace; time.Sleep(5 * time.Millisecond) {
		signal := syscall.SIGTERM
		if kill || time.Since(began) > stopGrace {
			signal = syscall.SIGKILL
		}
		left := 0
		for _, name := range names {
			pid, running := c.Pid(name)
			if running {
				left++
			}
			if pid == 0 || signalled[name] == signal {
				continue
			}
			signalled[name] = signal
			if err := syscall.Kill(pid, signal); err != nil && !errors.Is(err, syscall.ESRCH) {
				return fmt.Errorf("cannot stop %s (pid %d): %w", name, pid, err)
			}
			_ = syscall.Kill(pid, syscall.SIGCONT) // a paused process handles no signal
		}
		if left == 0 {
			return nil
		}
	}
	return errors.New("some members have not exited even after SIGKILL: `peerctl cluster status` lists them")
}
