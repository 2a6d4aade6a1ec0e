package config

import "reflect"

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
