package routing

import (
	"slices"
	"testing"

	"github.com/peerd/peerd/internal/core/member"
)

var abcd = []member.ID{{1}, {2}, {3}, {4}}

func TestAPlanNamesNextHopsAndSuppliers(t *testing.T) {
	// 0 sends to 1 and 2; 1 reaches 3 only through 2.
	encoded := encodePlan(abcd, [][]int{{1, 2}, {2}, {3}, {}})
	p := parsePlan(encoded, abcd[0], abcd[2])
	if !slices.Equal(p.next, abcd[3:]) || !slices.Equal(p.upstream, abcd[:2]) {
		t.Errorf("next %v, upstream %v", p.next, p.upstream)
	}
}

func TestAPlanCannotMultiplyAFrame(t *testing.T) {
	for name, encoded := range map[string][]byte{
		"a hop twice":    encodePlan(abcd, [][]int{{1}, {2, 2}, {}, {}}),
		"a member twice": encodePlan([]member.ID{{1}, {2}, {3}, {3}}, [][]int{{1}, {2, 3}, {}, {}}),
		"no such member": encodePlan(abcd, [][]int{{1}, {4}, {}, {}}),
		"no source":      encodePlan(abcd[1:], [][]int{{1}, {}, {}}),
	} {
		if parsePlan(encoded, abcd[0], abcd[1]) != nil {
			t.Errorf("%s: accepted", name)
		}
	}
}

func FuzzPlan(f *testing.F) {
	f.Add(encodePlan(abcd, [][]int{{1, 2}, {2}, {3}, {}}))
	f.Fuzz(func(t *testing.T, encoded []byte) {
		if p := parsePlan(encoded, abcd[0], abcd[1]); p != nil && len(slices.Compact(slices.Clone(p.next))) != len(p.next) {
			t.Errorf("next hops repeat: %v", p.next)
		}
	})
}
