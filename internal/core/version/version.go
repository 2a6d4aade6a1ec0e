// Package version says which release a program is.
package version

import "runtime/debug"

// stamped is set by the Makefile.
var stamped string

// String is the release's tag or commit, or "dev".
func String() string {
	if stamped != "" {
		return stamped
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" && info.Main.Version != "(devel)" {
		return info.Main.Version
	}
	return "dev"
}
