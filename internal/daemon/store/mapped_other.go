//go:build !linux

package store

import "github.com/cockroachdb/pebble/v2/vfs"

func mapped(file vfs.File, _ int64, _ func() bool) vfs.File { return file }
