package store

import (
	"sync"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/peerd/peerd/internal/core/step"
)

// openBlob keeps the file that was last written to open, as the next chunk is
// most likely its own.
type openBlob struct {
	mu   sync.Mutex
	blob step.Blob
	file vfs.File
}

func (s *Store) writeChunk(c step.BlobChange) (err error) {
	o := &s.writing
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.file == nil || o.blob != c.Blob {
		if err := o.close(); err != nil {
			return err
		}
		file, err := s.createBlob(c.Blob)
		if err != nil {
			return err
		}
		o.blob, o.file = c.Blob, file
	}
	_, err = o.file.WriteAt(c.Data, c.Offset)
	return err
}

// closed runs work, which may rename or remove any blob, with none open.
func (o *openBlob) closed(work func() error) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	if err := o.close(); err != nil {
		return err
	}
	return work()
}

func (o *openBlob) close() error {
	file := o.file
	if o.file = nil; file == nil {
		return nil
	}
	return file.Close()
}
