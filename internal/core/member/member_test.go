package member

import (
	"strings"
	"testing"
)

func found(t testing.TB, seed byte) (*Cluster, Key) {
	authority := KeyFromSeed([32]byte{seed})
	c, err := Found(Genesis{Authority: authority.ID(), Founder: ID{1}, Overlay: Expander, Replicas: []ID{{1}}})
	if err != nil {
		t.Fatal(err)
	}
	return c, authority
}

func TestASignatureHoldsOnlyForItsClusterKindAndMessage(t *testing.T) {
	c, authority := found(t, 1)
	other, _ := found(t, 2)
	signer := Certify(c, authority, NewKey())
	signature := signer.Sign("ab", []byte("c"))
	if !c.Verify(signer.ID(), "ab", []byte("c"), signature) {
		t.Fatal("a good signature is refused")
	}
	for name, accepted := range map[string]bool{
		"another cluster": other.Verify(signer.ID(), "ab", []byte("c"), signature),
		"another kind":    c.Verify(signer.ID(), "a", []byte("bc"), signature),
		"another message": c.Verify(signer.ID(), "ab", []byte("d"), signature),
		"another signer":  c.Verify(authority.ID(), "ab", []byte("c"), signature),
		"cut short":       c.Verify(signer.ID(), "ab", []byte("c"), signature[1:]),
	} {
		if accepted {
			t.Errorf("%s: accepted", name)
		}
	}
}

func TestTokensAdmitTheirHoldersAndNobodyElse(t *testing.T) {
	c, authority := found(t, 1)
	other, _ := found(t, 2)
	for _, reusable := range []bool{false, true} {
		token, err := ParseToken(Invite(c, authority, reusable, []string{"a:1"}).Encode())
		if err != nil || token.Cluster.ID != c.ID || token.Join[0] != "a:1" {
			t.Fatalf("%+v, %v", token, err)
		}
		first, second := token.Redeem(), token.Redeem()
		invitation, admitted := c.Admits(first.ID(), first.Credential)
		_, stolen := c.Admits(NewKey().ID(), first.Credential)
		_, elsewhere := other.Admits(first.ID(), first.Credential)
		if !admitted || stolen || elsewhere || (first.ID() != second.ID()) != reusable || invitation.IsZero() == reusable {
			t.Errorf("reusable %t: admitted %t, stolen %t, elsewhere %t, invitation %v", reusable, admitted, stolen, elsewhere, invitation)
		}
	}
}

func TestAMemberCannotInvite(t *testing.T) {
	c, authority := found(t, 1)
	token := Invite(c, authority, false, nil)
	token.Reusable = true
	forged := token.Redeem()
	if _, admitted := c.Admits(forged.ID(), forged.Credential); admitted {
		t.Error("one member's token admitted another key")
	}
	if _, err := ParseToken(Invite(c, NewKey(), false, nil).Encode()); err == nil {
		t.Error("a token from another signer is accepted")
	}
}

func TestPastedTokens(t *testing.T) {
	c, authority := found(t, 1)
	token := Invite(c, authority, false, nil).Encode()
	for _, pasted := range []string{" " + token + "\r\n", `"` + token + `"`, "“" + token + "”", "\ufeff" + token[:70] + "\n  " + token[70:] + "\u200b"} {
		if _, err := ParseToken(pasted); err != nil {
			t.Errorf("%q: %v", pasted, err)
		}
	}
	for pasted, want := range map[string]string{
		"": "not a token", token[:len(token)-9]: "cut short", token[:50] + token[54:]: "cut short", strings.Repeat(token, 100): "at most",
	} {
		if _, err := ParseToken(pasted); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.60q: %v, want %q", pasted, err, want)
		}
	}
}

func TestTwoQuorumsShareAnHonestReplica(t *testing.T) {
	for r := 1; r <= MaxReplicas; r++ {
		q, f := Quorum(r), Tolerated(r)
		if 2*q-r <= f || 2*(q-1)-r > f || q > r-f {
			t.Errorf("r=%d: quorum %d with f=%d", r, q, f)
		}
	}
}

func FuzzAdmission(f *testing.F) {
	c, authority := found(f, 1)
	token := Invite(c, authority, true, []string{"a:1"})
	f.Add([]byte(token.Encode()))
	f.Add(token.Redeem().Credential)
	f.Add(c.Encoded)
	f.Fuzz(func(t *testing.T, data []byte) {
		if _, admitted := c.Admits(ID{7}, data); admitted {
			t.Error("a key that nobody certified is admitted")
		}
		if parsed, err := ParseCluster(data); err == nil && len(parsed.Replicas) == 0 {
			t.Error("a cluster without replicas")
		}
		if parsed, err := ParseToken(string(data)); err == nil {
			identity := parsed.Redeem()
			if _, admitted := parsed.Cluster.Admits(identity.ID(), identity.Credential); !admitted {
				t.Error("a token that parses does not admit")
			}
		}
	})
}
