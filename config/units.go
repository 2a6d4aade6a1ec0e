package config

import (
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"
)

// Duration is a length of time, written as in "500ms", "1h30m" or "7d".
type Duration time.Duration

const day = 24 * time.Hour

// UnmarshalText reads a duration.
func (d *Duration) UnmarshalText(text []byte) error {
	s := strings.ReplaceAll(string(text), " ", "")
	parsed, err := time.ParseDuration(s)
	if count, isDays := strings.CutSuffix(s, "d"); isDays {
		var days uint64
		days, err = strconv.ParseUint(count, 10, 16)
		parsed = time.Duration(days) * day
	}
	if err != nil {
		return fmt.Errorf(`%q is not a duration: write a number and a unit, as in "500ms", "2s" or "7d"`, text)
	}
	*d = Duration(parsed)
	return nil
}

// MarshalText writes a duration.
func (d Duration) MarshalText() ([]byte, error) {
	if t := time.Duration(d); t > 0 && t%day == 0 && t/day <= math.MaxUint16 {
		return fmt.Appendf(nil, "%dd", t/day), nil
	}
	return []byte(time.Duration(d).String()), nil
}

// Size is a number of bytes, written as in "512MiB" or "2GB".
type Size uint64

var units = []struct {
	name  string
	bytes Size
}{
	{"TiB", 1 << 40}, {"GiB", 1 << 30}, {"MiB", 1 << 20}, {"KiB", 1 << 10},
	{"TB", 1e12}, {"GB", 1e9}, {"MB", 1e6}, {"KB", 1e3}, {"B", 1},
}

// UnmarshalText reads a size. A bare number is bytes.
func (s *Size) UnmarshalText(text []byte) error {
	number, scale := strings.ToLower(strings.TrimSpace(string(text))), Size(1)
	for _, u := range units {
		if rest, ok := strings.CutSuffix(number, strings.ToLower(u.name)); ok {
			number, scale = strings.TrimSpace(rest), u.bytes
			break
		}
	}
	n, err := strconv.ParseFloat(number, 64)
	if n *= float64(scale); err != nil || !(n >= 0 && n < 1<<53) {
		return fmt.Errorf(`%q is not a size: write a number and a unit, as in "512MiB" or "2GB"`, text)
	}
	*s = Size(n)
	return nil
}

// MarshalText writes a size in the largest unit that divides it.
func (s Size) MarshalText() ([]byte, error) {
	for _, u := range units {
		if s >= u.bytes && s%u.bytes == 0 {
			return fmt.Appendf(nil, "%d%s", s/u.bytes, u.name), nil
		}
	}
	return []byte("0B"), nil
}
