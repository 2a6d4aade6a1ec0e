package debruijn

import (
	"maps"
	"slices"
	"testing"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
)

// sizes counts members by the id of a group.
type sizes map[string]int

// plan charts members that declare the given places. It returns the sizes of the chart's
// groups, and the sizes once every member has taken its next step.
func plan(declared sizes) (charted, next sizes) {
	view := &step.View{}
	for _, place := range slices.Sorted(maps.Keys(declared)) {
		for range declared[place] {
			view.Members = append(view.Members, step.Member{ID: member.ID{byte(len(view.Members) + 1)}, Group: place, InGroup: true, Live: true})
		}
	}
	chart := NewChartBuilder(DefaultConfig(), 1).Draw(0, view)
	charted, next = sizes{}, sizes{}
	for _, m := range view.Members {
		charted[chart.homes[m.ID].Prefix.String()]++
		next[chart.next(m.ID, 0).Prefix.String()]++
	}
	return charted, next
}

func TestTheWorkedExamplesOfSplitAndMerge(t *testing.T) {
	whole, split := sizes{"00": 8, "01": 9, "10": 8, "11": 8}, sizes{"00": 8, "010": 4, "011": 5, "10": 8, "11": 8}
	apart, merged := sizes{"00": 3, "01": 2, "1": 6}, sizes{"0": 5, "1": 6}
	// A nil charted means that the chart is as declared.
	for name, test := range map[string]struct{ declared, charted, next sizes }{
		"a ninth member":             {whole, nil, split},
		"four have split":            {sizes{"00": 8, "01": 5, "010": 2, "011": 2, "10": 8, "11": 8}, whole, split},
		"five have split":            {sizes{"00": 8, "01": 4, "010": 2, "011": 3, "10": 8, "11": 8}, split, split},
		"a split waits":              {sizes{"0": 8, "10": 9, "11": 8}, nil, sizes{"0": 12, "10": 6, "11": 7}},
		"the shallower group splits": {sizes{"0": 12, "10": 6, "11": 7}, nil, sizes{"00": 6, "01": 6, "10": 6, "11": 7}},
		"nobody can spare a member":  {apart, nil, merged},
		"a group can spare one":      {sizes{"00": 3, "01": 2, "1": 7}, nil, sizes{"00": 3, "01": 3, "1": 6}},
		"two have merged":            {sizes{"0": 2, "00": 2, "01": 1, "1": 6}, sizes{"00": 2, "01": 3, "1": 6}, merged},
		"three have merged":          {sizes{"0": 3, "00": 1, "01": 1, "1": 6}, merged, merged},
		"a merge waits":              {sizes{"00": 3, "010": 3, "011": 3, "10": 3, "11": 2}, nil, sizes{"00": 3, "010": 2, "011": 3, "10": 3, "11": 3}},
		"the deeper groups merge":    {sizes{"00": 3, "010": 2, "011": 3, "10": 3, "11": 3}, nil, sizes{"00": 3, "01": 5, "10": 3, "11": 3}},
	} {
		if test.charted == nil {
			test.charted = test.declared
		}
		if charted, next := plan(test.declared); !maps.Equal(charted, test.charted) || !maps.Equal(next, test.next) {
			t.Errorf("%s: the chart has %v and then %v, want %v and %v", name, charted, next, test.charted, test.next)
		}
	}
}
