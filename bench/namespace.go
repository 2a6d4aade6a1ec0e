package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// The program runs itself again in these roles.
const (
	roleVariable = "BENCH_ROLE"
	isolatedRole = "isolated"
	workerRole   = "worker"
)

// dirVariable tells a worker where its cluster's files are.
const dirVariable = "BENCH_DIR"

func inRole(ctx context.Context, role string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, "/proc/self/exe", args...)
	cmd.Args[0], cmd.Env, cmd.Stderr = os.Args[0], append(os.Environ(), roleVariable+"="+role), os.Stderr
	return cmd
}

func isolated() bool { return os.Getenv(roleVariable) == isolatedRole }

// runIsolated runs the program again in a network namespace of its own, where
// loopback carries nothing but what is measured, and returns its exit status.
func runIsolated(ctx context.Context) (status int, ran bool) {
	if isolated() {
		return 0, false
	}
	cmd := inRole(ctx, isolatedRole, os.Args[1:]...)
	cmd.Stdout = os.Stdout
	cmd.Cancel = func() error { return cmd.Process.Signal(os.Interrupt) }
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET, Pdeathsig: syscall.SIGTERM}
	if os.Geteuid() != 0 {
		cmd.SysProcAttr.Cloneflags |= syscall.CLONE_NEWUSER
		cmd.SysProcAttr.UidMappings = []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}}
		cmd.SysProcAttr.GidMappings = []syscall.SysProcIDMap{{HostID: os.Getegid(), Size: 1}}
	}
	err := cmd.Run()
	// Some systems grant the namespace, but no right to configure it.
	if cmd.ProcessState == nil || cmd.ProcessState.ExitCode() == statusNoNetwork {
		log.Printf("no network namespace (%v): the bytes will include other programs' loopback traffic", err)
		return 0, false
	}
	return cmd.ProcessState.ExitCode(), true
}

// statusNoNetwork is the exit status of a process that cannot use its namespace.
const statusNoNetwork = 3

// raiseLoopback brings up the interface of a new namespace.
func raiseLoopback() error {
	socket, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM, 0)
	if err != nil {
		return err
	}
	defer func() { _ = unix.Close(socket) }()
	request, err := unix.NewIfreq("lo")
	if err != nil {
		return err
	}
	request.SetUint16(unix.IFF_UP)
	return unix.IoctlIfreq(socket, unix.SIOCSIFFLAGS, request)
}

// wireBytes is how much loopback has carried, with IP and TCP or UDP headers.
func wireBytes() (float64, error) { return numberAfter("/proc/net/dev", " lo:", 0) }

// numberAfter reads a file of /proc, and parses a field that follows label.
func numberAfter(path, label string, field int) (float64, error) {
	content, err := os.ReadFile(path)
	if err != nil {
		return 0, err
	}
	number, err := parseAfter(string(content), label, field)
	if err != nil {
		return 0, fmt.Errorf("%s: %w", path, err)
	}
	return number, nil
}

func parseAfter(text, label string, field int) (float64, error) {
	_, rest, _ := strings.Cut(text, label)
	fields := strings.Fields(rest)
	if field >= len(fields) {
		return 0, errors.New("no number follows " + strconv.Quote(label))
	}
	return strconv.ParseFloat(fields[field], 64)
}
