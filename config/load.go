package config

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"

	"github.com/pelletier/go-toml/v2"

	"github.com/peerd/peerd/internal/core/text"
)

// maxFileBytes bounds config.toml.
const maxFileBytes = 256 << 10

// Load reads the home's config.toml, if there is one, and then the PEERD_*
// variables in environ, which is in the form of os.Environ. It does not Validate,
// as flags may follow.
func Load(home string, environ []string) (Config, error) {
	c := Default(home)
	path := filepath.Join(home, FileName)
	content, err := text.ReadFile(path, maxFileBytes)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return c, err
	}
	if err := c.parse(content); err != nil {
		return c, fmt.Errorf("%s: %w", path, err)
	}
	return c, c.applyEnvironment(environ)
}

func (c *Config) parse(content string) error {
	err := toml.NewDecoder(strings.NewReader(content)).DisallowUnknownFields().Decode(c)
	if unknown, ok := errors.AsType[*toml.StrictMissingError](err); ok {
		line, _ := unknown.Errors[0].Position()
		return fmt.Errorf("line %d: %w", line, c.unknownKey(strings.Join(unknown.Errors[0].Key(), ".")))
	}
	bad, ok := errors.AsType[*toml.DecodeError](err)
	if !ok {
		return err
	}
	line, _ := bad.Position()
	problem := strings.TrimPrefix(bad.Error(), "toml: ")
	all, key := c.fileKeys(), strings.Join(bad.Key(), ".")
	if i := slices.IndexFunc(all, func(s entry) bool { return s.key == key }); i >= 0 && strings.HasPrefix(problem, "cannot ") {
		problem = fmt.Sprintf("%s must be %s", key, all[i].expected())
	}
	if lines := strings.Split(content, "\n"); line >= 1 && line <= len(lines) && strings.ContainsAny(lines[line-1], "“”‘’\u00a0") {
		problem += "; the line has a curly quote or a no-break space, where TOML needs a plain one"
	}
	return fmt.Errorf("line %d: %s", line, problem)
}

// applyEnvironment refuses only those unknown variables that look like a slip of
// the hand. Orchestrators set others, such as PEERD_SERVICE_HOST, unasked.
func (c *Config) applyEnvironment(environ []string) error {
	all := slices.DeleteFunc(c.settings(), func(s entry) bool { return s.key == "handlers" })
	for _, assignment := range environ {
		name, value, _ := strings.Cut(assignment, "=")
		if !strings.HasPrefix(name, "PEERD_") || name == "PEERD_HOME" || value == "" {
			continue
		}
		nearest := slices.MinFunc(all, func(a, b entry) int { return distance(name, a.variable()) - distance(name, b.variable()) })
		switch edits := distance(name, nearest.variable()); {
		case edits == 0:
			if err := nearest.set(value); err != nil {
				return fmt.Errorf("%s: %w", name, err)
			}
		case edits == 1 || edits == 2 && len(name) > len("PEERD_")+4:
			return fmt.Errorf("unknown variable %s: did you mean %s?", name, nearest.variable())
		}
	}
	return nil
}
