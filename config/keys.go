package config

import (
	"encoding"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strconv"
	"strings"
)

// entry is one key, and the field that it names.
type entry struct {
	key, doc   string
	value      reflect.Value
	reloadable bool
}

// settings lists c's keys in the order of its fields.
func (c *Config) settings() []entry { return fields("", reflect.ValueOf(c).Elem()) }

func fields(prefix string, section reflect.Value) (all []entry) {
	for field, value := range section.Fields() {
		switch name, _, _ := strings.Cut(field.Tag.Get("toml"), ","); {
		case name == "-":
		case value.Kind() == reflect.Struct:
			all = append(all, fields(prefix+name+".", value)...)
		default:
			all = append(all, entry{prefix + name, field.Tag.Get("doc"), value, field.Tag.Get("reload") != ""})
		}
	}
	return all
}

// fileKeys adds the keys within a [[handlers]] table, which only the file can set.
func (c *Config) fileKeys() []entry {
	return append(c.settings(), fields("handlers.", reflect.ValueOf(&Handler{}).Elem())...)
}

func (s entry) variable() string {
	return "PEERD_" + strings.ToUpper(strings.ReplaceAll(s.key, ".", "_"))
}

// Set changes one setting, given as text. A list is separated by commas, tags are
// written KEY=VALUE, and "tags.KEY" sets a single one.
func (c *Config) Set(key, value string) error {
	if tag, ok := strings.CutPrefix(key, "tags."); ok {
		if c.Tags == nil {
			c.Tags = map[string]string{}
		}
		c.Tags[tag] = value
		return nil
	}
	all := c.settings()
	i := slices.IndexFunc(all, func(s entry) bool { return s.key == key })
	if strings.HasPrefix(key, "handlers.") {
		return fmt.Errorf("%s: it can be set only in %s", key, FileName)
	} else if i < 0 {
		return c.unknownKey(key)
	}
	if err := all[i].set(value); err != nil {
		return fmt.Errorf("%s: %w", key, err)
	}
	return nil
}

// SetAll is Set for arguments of the form KEY=VALUE.
func (c *Config) SetAll(assignments []string) error {
	for _, assignment := range assignments {
		key, value, ok := strings.Cut(assignment, "=")
		if !ok {
			return fmt.Errorf("%q is not KEY=VALUE", assignment)
		}
		if err := c.Set(strings.TrimSpace(key), value); err != nil {
			return err
		}
	}
	return nil
}

func (s entry) set(text string) (err error) {
	text = strings.TrimSpace(text)
	items := slices.DeleteFunc(strings.Split(text, ","), func(item string) bool { return strings.TrimSpace(item) == "" })
	switch field := s.value.Addr().Interface().(type) {
	case encoding.TextUnmarshaler:
		return field.UnmarshalText([]byte(text))
	case *string:
		*field = text
	case *bool:
		*field, err = strconv.ParseBool(text)
	case *int:
		*field, err = strconv.Atoi(text)
	case *float64:
		*field, err = strconv.ParseFloat(text, 64)
	case *[]string:
		*field = nil
		for _, item := range items {
			*field = append(*field, strings.TrimSpace(item))
		}
	case *map[string]string:
		*field = map[string]string{}
		for _, item := range items {
			k, v, ok := strings.Cut(item, "=")
			if !ok {
				return fmt.Errorf("%q is not KEY=VALUE", item)
			}
			(*field)[strings.TrimSpace(k)] = strings.TrimSpace(v)
		}
	default:
		return errors.New("it can be set only in " + FileName)
	}
	if err != nil {
		return fmt.Errorf("%q is not %s", text, s.expected())
	}
	return nil
}

func (s entry) expected() string {
	switch s.value.Interface().(type) {
	case Duration:
		return `a duration in quotes, such as "2s"`
	case Size:
		return `a size in quotes, such as "512MiB"`
	case bool:
		return "true or false"
	case int:
		return "a whole number"
	case float64:
		return "a number"
	case []string:
		return `a list, such as ["a", "b"]`
	case string, *string:
		return "text in quotes"
	case []Handler:
		return "tables, each headed [[handlers]]"
	}
	return "a table"
}

func (c *Config) unknownKey(key string) error {
	best, least := "", len(key)/3+2
	for _, s := range c.fileKeys() {
		cost := distance(strings.ToLower(key), s.key)
		// The right word in the wrong section, or in none.
		if last := func(k string) string { return k[strings.LastIndex(k, ".")+1:] }; last(key) == last(s.key) {
			cost = min(cost, 1+cost/4)
		}
		if section, _, ok := strings.Cut(s.key, "."); ok && distance(key, section) < least {
			best, least = section, distance(key, section)
		}
		if cost < least {
			best, least = s.key, cost
		}
	}
	if best == "" {
		return fmt.Errorf("unknown key %q: `peerd --print-config` lists them all", key)
	}
	return fmt.Errorf("unknown key %q: did you mean %q?", key, best)
}

// distance is the number of single edits that turn a into b.
func distance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0] = i + 1
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}

// Changes lists the keys whose values differ in next: those that a running member
// can take up, and those that need a restart.
func (c *Config) Changes(next *Config) (reloadable, restart []string) {
	after := next.settings()
	for i, s := range c.settings() {
		switch other := after[i]; {
		case s.empty() && other.empty() || reflect.DeepEqual(s.value.Interface(), other.value.Interface()):
		case s.reloadable:
			reloadable = append(reloadable, s.key)
		default:
			restart = append(restart, s.key)
		}
	}
	return reloadable, restart
}

// empty is true of a list or table with nothing in it, nil or not.
func (s entry) empty() bool {
	return (s.value.Kind() == reflect.Slice || s.value.Kind() == reflect.Map) && s.value.Len() == 0
}
