// Package socket finds the API's Unix socket in a member's home, for the server and the client.
package socket

import (
	"fmt"
	"os"
	"path/filepath"
)

// maxPath fits sockaddr_un on Linux and macOS.
const maxPath = 100

// Path is the path of the socket.
func Path(home string) string { return filepath.Join(home, "api.sock") }

// WithShortPath calls use with a path to the socket that is short enough to bind or dial,
// however deep the home lies.
func WithShortPath(home string, use func(path string) error) error {
	if len(Path(home)) <= maxPath {
		return use(Path(home))
	}
	target, err := filepath.Abs(home)
	if err != nil {
		return err
	}
	scratch, err := os.MkdirTemp("/tmp", "peerd")
	if err != nil {
		return fmt.Errorf("the path %s is too long for a socket: %w", Path(home), err)
	}
	defer func() { _ = os.RemoveAll(scratch) }()
	link := filepath.Join(scratch, "home")
	if err := os.Symlink(target, link); err != nil {
		return err
	}
	return use(Path(link))
}
