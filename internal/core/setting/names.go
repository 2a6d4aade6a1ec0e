package setting

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Limits on what a member says about itself in its directory record.
const (
	MaxAddrs = 16

	maxNameBytes = 128
	maxTags      = 32
	maxTagBytes  = 1024 // all keys and values together
)

// NameSeparator joins a name that another member took first to the start of this member's key.
const NameSeparator = "~"

// Printable reports whether s is UTF-8 with no control or invisible formatting character.
func Printable(s string) bool {
	return !strings.ContainsFunc(s, func(r rune) bool { return r == utf8.RuneError || !unicode.IsGraphic(r) })
}

// CheckName rejects a member's name that could not be shown or typed safely.
func CheckName(name string) error {
	switch {
	case name == "" || len(name) > maxNameBytes:
		return fmt.Errorf("a name has 1 to %d bytes, and this one has %d", maxNameBytes, len(name))
	case !Printable(name) || strings.TrimSpace(name) != name:
		return fmt.Errorf("the name %q has a character that is not printable, or a space at one end", name)
	case strings.Contains(name, NameSeparator):
		return fmt.Errorf("the name %q contains %q, which marks members whose names clash", name, NameSeparator)
	}
	return nil
}

// CheckTags rejects tags that are too many, too long or not printable.
func CheckTags(tags map[string]string) error {
	size := 0
	for k, v := range tags {
		if k == "" || strings.Contains(k, "=") || !Printable(k) || !Printable(v) {
			return errors.New(`tags are printable text, and a key is not empty and has no "="`)
		}
		size += len(k) + len(v)
	}
	if len(tags) > maxTags || size > maxTagBytes {
		return fmt.Errorf("a member has at most %d tags of %d bytes in all, not %d of %d", maxTags, maxTagBytes, len(tags), size)
	}
	return nil
}

var handlerName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$`)

// CheckHandlerName rejects what cannot be the name of a handler.
func CheckHandlerName(name string) error {
	if !handlerName.MatchString(name) {
		return fmt.Errorf(`a handler's name is 1 to 64 letters, digits, ".", "_" and "-", and starts with a letter or digit; %.80q is not one`, name)
	}
	return nil
}
