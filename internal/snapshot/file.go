package snapshot

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"iter"
	"math"
	"os"
	"path/filepath"
	"sync"
	"syscall"
)

// File is a snapshot file, locked against other servers until Close.
type File struct {
	// Header is the saved one. When Cold is set, only its LastCAS matters.
	Header Header
	// Cold says why there is nothing to load: ErrEmpty, ErrUnclean or
	// ErrDamaged. It is nil when the whole file has passed its checks.
	Cold error

	path     string
	f        *os.File
	emptying sync.WaitGroup
}

// Open locks and checks the file at path, creating it if need be. It fails,
// leaving the file as it is, when that belongs to another program, a later
// release or a running server, or when a snapshot could not be saved there.
func Open(path string) (*File, error) {
	f, err := lock(path)
	if err != nil {
		return nil, err
	}
	file := &File{f: f}
	if err := file.inspect(path); err != nil {
		f.Close()
		return nil, err
	}
	return file, nil
}

func lock(path string) (*os.File, error) {
	for {
		if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
			return nil, fmt.Errorf("%s is not a regular file: name a file to keep the snapshot in", path)
		}
		f, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
		if err != nil {
			return nil, err
		}
		err = syscall.Flock(int(f.Fd()), syscall.LOCK_EX|syscall.LOCK_NB)
		if err == nil && isAt(f, path) {
			return f, nil
		}
		f.Close()
		if errors.Is(err, syscall.EWOULDBLOCK) {
			return nil, fmt.Errorf("%s is in use by another server: give each server its own file", path)
		} else if err != nil {
			return nil, fmt.Errorf("lock %s: %w", path, err)
		}
		// A stopping server renamed its snapshot into place after the open.
	}
}

func isAt(f *os.File, path string) bool {
	held, heldErr := f.Stat()
	named, namedErr := os.Stat(path)
	return heldErr == nil && namedErr == nil && os.SameFile(held, named)
}

func (f *File) inspect(path string) (err error) {
	// Saving renames over the file, which must replace a link's target, not the link.
	if f.path, err = filepath.EvalSymlinks(path); err != nil {
		return err
	}
	if f.Header, err = readHeader(f.f); err == nil {
		_, err = f.Load(-1, nil)
	}
	switch {
	case errors.Is(err, ErrEmpty), errors.Is(err, ErrUnclean), errors.Is(err, ErrDamaged):
		f.Cold = err
	case errors.Is(err, ErrForeign), errors.Is(err, ErrNewer):
		return fmt.Errorf("%s is %w, and was left untouched: move it away or name another file", path, err)
	case err != nil:
		return err
	}
	// Learn now, not at the stop, that the folder cannot take the next snapshot.
	draft, err := f.createDraft()
	if err != nil {
		return err
	}
	draft.Close()
	return os.Remove(draft.Name())
}

// createDraft makes the file that Save fills, clearing away one that a crash left.
func (f *File) createDraft() (*os.File, error) {
	path := f.path + ".partial"
	if info, err := os.Lstat(path); err == nil {
		if !info.Mode().IsRegular() || !isSnapshot(path) {
			return nil, fmt.Errorf("%s is %w, and its name is needed while saving: move it away", path, ErrForeign)
		}
		if err := os.Remove(path); err != nil {
			return nil, err
		}
	}
	draft, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return nil, fmt.Errorf("cannot write a snapshot in %s: %w", filepath.Dir(path), err)
	}
	return draft, nil
}

func isSnapshot(path string) bool {
	f, err := os.Open(path)
	if err != nil {
		return false
	}
	defer f.Close()
	_, err = readHeader(f)
	return !errors.Is(err, ErrForeign)
}

// Load passes to yield each item whose value is at most maxValue bytes, and
// returns how many items the file holds. An item is valid during the
// call. Cold must be nil.
func (f *File) Load(maxValue int, yield func(*Item)) (uint64, error) {
	return decode(io.NewSectionReader(f.f, headerSize, math.MaxInt64-headerSize), maxValue, yield)
}

// Claim durably marks the file as spent. It must come before the first write is
// acknowledged. It overwrites in place, which needs no free space.
//
// The items are cut off in the background, since that takes a large file a while.
func (f *File) Claim() error {
	if err := f.f.Chmod(0o600); err != nil {
		return err
	}
	if _, err := f.f.WriteAt(encodeHeader(Header{LastCAS: f.Header.LastCAS}, stateInUse), 0); err != nil {
		return err
	}
	if err := f.f.Sync(); err != nil {
		return err
	}
	// If this fails, the header still says that what follows it is void.
	f.emptying.Go(func() { _ = f.f.Truncate(headerSize) })
	return nil
}

// Save replaces the file atomically and returns how many items it wrote. It is
// the last call before Close. After a failure the next start is cold.
func (f *File) Save(h Header, items iter.Seq[Item]) (uint64, error) {
	f.emptying.Wait() // the disk may have room for only one snapshot
	draft, err := f.createDraft()
	if err != nil {
		return 0, err
	}
	count, err := encode(draft, h, items)
	if err == nil {
		err = draft.Sync()
	}
	if err = errors.Join(err, draft.Close()); err == nil {
		err = f.replaceWith(draft.Name())
	}
	if err != nil {
		os.Remove(draft.Name())
		return 0, err
	}
	return count, nil
}

func (f *File) replaceWith(draft string) error {
	if _, err := os.Lstat(f.path); !errors.Is(err, fs.ErrNotExist) && !isAt(f.f, f.path) {
		return fmt.Errorf("%s was replaced while the server ran, and was left untouched", f.path)
	}
	if err := os.Rename(draft, f.path); err != nil {
		return err
	}
	dir, err := os.Open(filepath.Dir(f.path))
	if err != nil {
		return err
	}
	defer dir.Close()
	return dir.Sync()
}

// Close releases the lock.
func (f *File) Close() error {
	f.emptying.Wait()
	return f.f.Close()
}
