package address

import (
	"slices"
	"testing"
)

var valid = map[string]Address{
	"192.0.2.1:80":                    {"192.0.2.1", 80, true, true},
	"name.test":                       {"name.test", DefaultPort, true, true},
	"2001:db8::1":                     {"2001:db8::1", DefaultPort, true, true},
	"[2001:db8::1]:80":                {"2001:db8::1", 80, true, true},
	":0":                              {"", 0, true, true},
	"/ip4/192.0.2.1/tcp/80":           {"192.0.2.1", 80, true, false},
	"/dns4/name.test/udp/443/quic-v1": {"name.test", 443, false, true},
}

func TestParse(t *testing.T) {
	for text, want := range valid {
		if got, err := Parse(text); got != want || err != nil {
			t.Errorf("%q is %+v (%v), want %+v", text, got, err, want)
		}
	}
	for _, text := range []string{"", "7650", "192.0.2.300", "a:65536", "a b:1", "http://a:1", "/", "/ip4/192.0.2.1", "/ip4/192.0.2.1/udp/1"} {
		if got, err := Parse(text); err == nil {
			t.Errorf("%q is taken for %+v", text, got)
		}
	}
}

func TestReachableMergesTheTransports(t *testing.T) {
	got := Reachable(ParseAll([]string{"/ip4/127.0.0.1/tcp/1", "/ip4/127.0.0.1/udp/1/quic-v1", "/ip4/127.0.0.1/tcp/2"}))
	if want := []string{"127.0.0.1:1", "/ip4/127.0.0.1/tcp/2"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestLoopbackIsNoLAN(t *testing.T) {
	if lan := FindLAN(ParseAll([]string{"127.0.0.1:1"})); lan.Addrs != nil || lan.Interfaces != nil {
		t.Errorf("got %+v", lan)
	}
}

func FuzzParse(f *testing.F) {
	for text := range valid {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		a, err := Parse(text)
		if err != nil {
			return
		}
		if back, err := Parse(a.String()); err != nil || back.Port != a.Port || back.TCP != a.TCP || back.QUIC != a.QUIC {
			t.Errorf("%q is %+v, and %q is %+v (%v)", text, a, a.String(), back, err)
		}
	})
}
