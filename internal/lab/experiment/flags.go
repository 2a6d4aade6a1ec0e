package experiment

import (
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/pflag"
)

// maxListLength bounds the values of one flag.
const maxListLength = 64

// Value is a type that a parameter can have.
type Value interface{ int | float64 | time.Duration }

// Range describes a parameter with one value.
type Range[T Value] struct {
	// Default is the paper's value. Quick, unless zero, replaces it in a quick run.
	Default, Quick T
	Min, Max       T
}

// Sweep describes a parameter that takes several values in turn.
type Sweep[T Value] struct {
	// Default is the paper's list. Quick, unless nil, replaces it in a quick run.
	Default, Quick []T
	Min, Max       T
}

// Number adds a flag that refuses a value out of range when it is parsed. The
// result returns the value to use.
func Number[T Value](flags *pflag.FlagSet, name, usage string, r Range[T]) func(Options) T {
	p := &parameter[T]{Sweep: Sweep[T]{Default: []T{r.Default}, Min: r.Min, Max: r.Max}}
	if r.Quick != 0 {
		p.Quick = []T{r.Quick}
	}
	p.bind(flags, name, usage)
	return func(o Options) T { return p.values(o)[0] }
}

// List is Number for values separated by commas.
func List[T Value](flags *pflag.FlagSet, name, usage string, s Sweep[T]) func(Options) []T {
	p := &parameter[T]{Sweep: s, isList: true}
	p.bind(flags, name, usage)
	return p.values
}

// parameter is a pflag.Value.
type parameter[T Value] struct {
	Sweep[T]
	isList bool
	given  []T
}

func (p *parameter[T]) bind(flags *pflag.FlagSet, name, usage string) {
	flags.Var(p, name, fmt.Sprintf("%s, from %v to %v", usage, p.Min, p.Max))
}

func (p *parameter[T]) values(o Options) []T {
	switch {
	case p.given != nil:
		return p.given
	case o.Quick && p.Quick != nil:
		return p.Quick
	}
	return p.Default
}

func (p *parameter[T]) String() string {
	return strings.ReplaceAll(strings.Trim(fmt.Sprint(p.values(Options{})), "[]"), " ", ",")
}

func (p *parameter[T]) Type() string {
	name := "number"
	switch any(p.Min).(type) {
	case int:
		name = "int"
	case time.Duration:
		name = "duration"
	}
	if p.isList {
		return name + "s"
	}
	return name
}

func (p *parameter[T]) Set(text string) error {
	fields := []string{text}
	if p.isList {
		fields = strings.Split(text, ",")
	} else {
		p.given = nil
	}
	for _, field := range fields {
		value, err := parse[T](strings.TrimSpace(field))
		if inRange := value >= p.Min && value <= p.Max; err != nil || !inRange {
			return fmt.Errorf("want %s from %v to %v", p.Type(), p.Min, p.Max)
		}
		if p.given = append(p.given, value); len(p.given) > maxListLength {
			return fmt.Errorf("more values than the limit of %d", maxListLength)
		}
	}
	return nil
}

func parse[T Value](text string) (value T, err error) {
	switch target := any(&value).(type) {
	case *int:
		*target, err = strconv.Atoi(text)
	case *float64:
		*target, err = strconv.ParseFloat(text, 64)
	case *time.Duration:
		*target, err = time.ParseDuration(text)
	}
	return value, err
}
