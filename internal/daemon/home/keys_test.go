package home

import (
	"encoding/pem"
	"os"
	"testing"

	"github.com/peerd/peerd/internal/core/member"
)

func FuzzKeyFiles(f *testing.F) {
	h, authority, key := Home(f.TempDir()), member.KeyFromSeed([32]byte{1}), member.KeyFromSeed([32]byte{2})
	cluster, err := member.Found(member.Genesis{
		Authority: authority.ID(), Founder: key.ID(), Overlay: member.Expander, Replicas: []member.ID{key.ID()},
	})
	if err != nil {
		f.Fatal(err)
	}
	if h.SaveMembership(&Membership{Identity: member.Certify(cluster, authority, key)}) != nil || h.SaveAuthority(authority) != nil {
		f.Fatal("the keys were not saved")
	}
	for _, name := range []string{MemberFile, AuthorityFile} {
		content, err := os.ReadFile(h.path(name))
		if err != nil {
			f.Fatal(err)
		}
		block, _ := pem.Decode(content)
		f.Add(content, false)
		f.Add(block.Bytes, true)
	}
	f.Fuzz(func(t *testing.T, data []byte, wrap bool) {
		for name, kind := range map[string]string{MemberFile: memberBlock, AuthorityFile: authorityBlock} {
			content := data
			if wrap {
				content = pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: data})
			}
			if err := os.WriteFile(h.path(name), content, 0o600); err != nil {
				t.Fatal(err)
			}
		}
		if m, err := h.Membership(); err == nil && m.ID() != key.ID() {
			t.Error("a key that nobody certified is a member's")
		}
		if got, err := h.Authority(cluster); err == nil && got.ID() != authority.ID() {
			t.Error("another key is the authority's")
		}
	})
}
