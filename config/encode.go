package config

import (
	"bytes"
	"fmt"
	"reflect"
	"strings"

	"github.com/pelletier/go-toml/v2"
)

// Encode writes c as a config.toml that explains every key. A setting that has
// its default is commented out, so that it follows later releases.
func (c *Config) Encode() []byte {
	var file bytes.Buffer
	defaults := Default(c.Home)
	standard, current := defaults.settings(), ""
	for i, s := range c.settings() {
		if s.key == "handlers" {
			c.encodeHandlers(&file, s.doc)
			continue
		}
		section, name, ok := strings.Cut(s.key, ".")
		if !ok {
			section, name = "", s.key
		}
		if section != current {
			current = section
			fmt.Fprintf(&file, "[%s]\n", section)
		}
		fmt.Fprintf(&file, "# %s\n", s.doc)
		if reflect.DeepEqual(s.value.Interface(), standard[i].value.Interface()) {
			file.WriteString("# ")
		}
		// Every field is of a type that TOML can hold.
		_ = toml.NewEncoder(&file).SetTablesInline(true).Encode(map[string]any{name: s.encodable()})
		file.WriteByte('\n')
	}
	return bytes.TrimSuffix(file.Bytes(), []byte("\n"))
}

func (c *Config) encodeHandlers(file *bytes.Buffer, doc string) {
	fmt.Fprintf(file, "# %s\n# Each is a table, headed [[handlers]], with these keys:\n", doc)
	for _, s := range fields("", reflect.ValueOf(&Handler{}).Elem()) {
		fmt.Fprintf(file, "#   %-9s %s\n", s.key, s.doc)
	}
	file.WriteByte('\n')
	for _, h := range c.Handlers {
		file.WriteString("[[handlers]]\n")
		_ = toml.NewEncoder(file).Encode(h) // as above
		file.WriteByte('\n')
	}
}

func (s entry) encodable() any {
	if s.value.Kind() == reflect.Map && s.value.IsNil() {
		return map[string]string{}
	}
	return s.value.Interface()
}
