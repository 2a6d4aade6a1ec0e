package generals

import (
	"cmp"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// floodSet passes on each value once. One of f+1 rounds has no crash, and after
// it all the survivors know the same values.
type floodSet struct {
	replicas int
	known    []string
	sent     int // known[:sent] has been reported
}

func newFloodSet(replicas int, value string) *floodSet {
	f := &floodSet{replicas: replicas}
	f.learn(value)
	return f
}

func (f *floodSet) learn(value string) {
	if value != "" && len(f.known) < f.replicas && !slices.Contains(f.known, value) {
		f.known = append(f.known, value)
	}
}

func (f *floodSet) report(int) []string {
	fresh := f.known[f.sent:]
	f.sent = len(f.known)
	return fresh
}

func (f *floodSet) size(int) int { return f.replicas }

func (f *floodSet) hear(_, _ int, values []string) {
	for _, value := range values {
		f.learn(value)
	}
}

func (f *floodSet) decide() (string, []string) {
	if len(f.known) == 0 {
		return "", nil
	}
	return slices.MinFunc(f.known, compareValues), nil
}

var decimal = regexp.MustCompile(`^[-+]?\d+(\.\d+)?$`)

// compareValues puts numbers first, by size, so that 9 is less than 10. Other
// text follows in byte order.
func compareValues(a, b string) int {
	size := func(value string) float64 {
		if !decimal.MatchString(value) {
			return math.Inf(1)
		}
		number, _ := strconv.ParseFloat(value, 64) // out of range gives an infinity, which sorts well
		return number
	}
	return cmp.Or(cmp.Compare(size(a), size(b)), strings.Compare(a, b))
}
