package main

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/pelletier/go-toml/v2"
)

// mutant is one entry of a list. Its paths start at the root of the repository.
type mutant struct {
	Name string `toml:"name"`
	// File, Old and New are its edit, and Edits holds any further ones.
	File  string `toml:"file"`
	Old   string `toml:"old"`
	New   string `toml:"new"`
	Edits []edit `toml:"edit"`
	// Package is the directory of Test, the top-level test that must fail.
	Package string `toml:"package"`
	Test    string `toml:"test"`
	// Env is added to the test's environment, with and without the edits.
	Env map[string]string `toml:"env"`
}

// edit replaces Old, which File must hold exactly once, with New.
type edit struct {
	File string `toml:"file"`
	Old  string `toml:"old"`
	New  string `toml:"new"`
}

// load reads a list. It refuses unknown keys, so a misspelled one drops no edit.
func load(path string) ([]mutant, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	var list struct {
		Mutants []mutant `toml:"mutant"`
	}
	if err := toml.NewDecoder(bytes.NewReader(text)).DisallowUnknownFields().Decode(&list); err != nil {
		if located, ok := errors.AsType[*toml.DecodeError](err); ok {
			line, _ := located.Position()
			return nil, fmt.Errorf("%s:%d: %w", path, line, located)
		}
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	if len(list.Mutants) == 0 {
		return nil, fmt.Errorf("%s lists no mutant", path)
	}
	seen := map[string]bool{}
	for i, m := range list.Mutants {
		if m.Name == "" || m.Package == "" || m.Test == "" || len(m.edits()) == 0 {
			return nil, fmt.Errorf("%s: entry %d needs a name, a package, a test and an edit", path, i+1)
		}
		if seen[m.Name] {
			return nil, fmt.Errorf("%s: two entries are named %s", path, m.Name)
		}
		seen[m.Name] = true
	}
	return list.Mutants, nil
}

func (m mutant) edits() []edit {
	if first := (edit{m.File, m.Old, m.New}); first != (edit{}) {
		return append([]edit{first}, m.Edits...)
	}
	return m.Edits
}

// environment returns Env as sorted KEY=value pairs.
func (m mutant) environment() (pairs []string) {
	for key, value := range m.Env {
		pairs = append(pairs, key+"="+value)
	}
	slices.Sort(pairs)
	return pairs
}

// mutate returns the new text of each file that m changes. An edit sees the result
// of those before it.
func (m mutant) mutate(root string) (map[string]string, error) {
	files := map[string]string{}
	for _, e := range m.edits() {
		path := filepath.Clean(e.File)
		if _, read := files[path]; !read {
			text, err := os.ReadFile(filepath.Join(root, path))
			if err != nil {
				return nil, err
			}
			files[path] = string(text)
		}
		if n := strings.Count(files[path], e.Old); n != 1 {
			return nil, fmt.Errorf("stale pattern: %s holds %q %d times, not once", path, e.Old, n)
		}
		files[path] = strings.Replace(files[path], e.Old, e.New, 1)
	}
	return files, nil
}
