package budget

import (
	"fmt"
	"os"
)

// File holds bytes that memory had no room for. It has no name, so it is
// private to the process and vanishes with it.
type File struct {
	file *os.File
	size int
}

func (b *Budget) newFile(content ...[]byte) (*File, error) {
	file, err := os.CreateTemp(b.dir, "hetmcached-")
	if err != nil {
		return nil, spillError(err)
	}
	f := &File{file: file}
	if err := os.Remove(file.Name()); err != nil {
		f.close()
		return nil, spillError(err)
	}
	for _, p := range content {
		if err := f.Append(p); err != nil {
			f.close()
			return nil, err
		}
	}
	b.mu.Lock()
	b.spills++
	b.mu.Unlock()
	return f, nil
}

// Len is the number of bytes held.
func (f *File) Len() int { return f.size }

// Append adds p at the end.
func (f *File) Append(p []byte) error {
	n, err := f.file.Write(p)
	f.size += n
	return spillError(err)
}

// Load fills p with the bytes from offset on.
func (f *File) Load(p []byte, offset int) error {
	_, err := f.file.ReadAt(p, int64(offset))
	return spillError(err)
}

func (f *File) close() {
	if f != nil {
		_ = f.file.Close() // nothing in it is wanted any more
	}
}

func spillError(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("move a connection's buffer to a temporary file (set TMPDIR to a writable directory with room): %w", err)
}
