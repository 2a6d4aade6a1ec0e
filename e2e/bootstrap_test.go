package e2e

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/peerd/peerd/internal/core/member"
)

func TestAScriptCanRepeatInitAndInvite(t *testing.T) {
	home, file := t.TempDir(), filepath.Join(t.TempDir(), "token")
	ctl := func(args ...string) result { return peerctl(t, append([]string{"--home", home}, args...)...) }
	secrets := func() (all string) {
		for _, path := range []string{file, filepath.Join(home, "authority.key")} {
			content, err := os.ReadFile(path)
			check(t, err)
			all += string(content)
		}
		return all
	}
	ctl("init", "--if-absent", "--overlay", "debruijn").ok(t)
	ctl("invite", "--output", file, "--if-absent").ok(t)
	first := secrets()

	ctl("init", "--if-absent").ok(t)
	ctl("invite", "--output", file, "--if-absent").ok(t)
	ctl("init", "--if-absent", "--overlay", "expander").fails(t, 2, "debruijn")
	ctl("invite", "--output", file).fails(t, 2, "exists already")
	ctl("invite", "--if-absent").fails(t, 2, "--output")
	if secrets() != first {
		t.Error("the token or the authority's key was replaced")
	}

	token, err := os.ReadFile(file)
	check(t, err)
	_, err = member.ParseToken(string(token))
	check(t, err)
	if info, err := os.Stat(file); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("others may read the token: %v, %v", info, err)
	}
}
