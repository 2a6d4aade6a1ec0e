// Package setting holds the protocols' settings: their defaults, their valid values and the
// checks on them. It lies below both the protocols, which export these under their own
// names, and package config, which can so check a configuration without importing a protocol.
package setting

import (
	"fmt"
	"slices"
	"strings"
)

// RouteAlgorithms lists the ways to build routes. Package route describes each.
func RouteAlgorithms[T ~string]() []T {
	return []T{DefaultRouteAlgorithm, "fast", "pathfind", "bruteforce", "flood"}
}

// What a member uses unless it is told otherwise.
const (
	DefaultRouteAlgorithm = "optimal"
	DefaultVoteMode       = "coded"
)

// ParseRouteAlgorithm reads one of RouteAlgorithms, in either case and with any space around it.
func ParseRouteAlgorithm[T ~string](name string) (T, error) {
	algorithm := T(strings.ToLower(strings.TrimSpace(name)))
	if !slices.Contains(RouteAlgorithms[T](), algorithm) {
		return "", UnknownRouteAlgorithm(name)
	}
	return algorithm, nil
}

// UnknownRouteAlgorithm is the error for a name that is none of RouteAlgorithms.
func UnknownRouteAlgorithm(name string) error {
	return fmt.Errorf("unknown route algorithm %q: choose one of %v", name, RouteAlgorithms[string]())
}

// ParseVoteMode reads a way to spread votes. Package votes describes each.
func ParseVoteMode[T ~string](name string) (T, error) {
	if modes := []string{DefaultVoteMode, "forward"}; !slices.Contains(modes, name) {
		return "", fmt.Errorf("unknown way to spread votes %q: choose %s", name, strings.Join(modes, " or "))
	}
	return T(name), nil
}

// MisbehaveModes lists the ways to misbehave. Package misbehave describes each.
func MisbehaveModes[T ~string]() []T {
	return []T{"drop", "corrupt", "equivocate", "pollute", "spam", "stall", "drip", "inflate", "spray", "reopen", "usurp", "random"}
}

// CheckMisbehaveMode accepts one of MisbehaveModes, or the empty mode of an honest member.
func CheckMisbehaveMode(name string) error {
	if modes := MisbehaveModes[string](); name != "" && !slices.Contains(modes, name) {
		return fmt.Errorf("unknown way to misbehave %q: choose one of %v", name, modes)
	}
	return nil
}
