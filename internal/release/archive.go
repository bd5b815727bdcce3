package main

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"errors"
	"io/fs"
	"path"
	"time"
)

// shipped is what an archive takes from the source tree, beside the programs.
var shipped = []string{"README.md", "LICENSE*", "docs", "deploy"}

// pack makes a gzipped tar that unpacks into folder.
func pack(folder string, programs, source fs.FS) ([]byte, error) {
	var out bytes.Buffer
	zipped := gzip.NewWriter(&out)
	w := tar.NewWriter(zipped)
	if err := addTree(w, folder, programs, ".", 0o755); err != nil {
		return nil, err
	}
	for _, pattern := range shipped {
		roots, err := fs.Glob(source, pattern)
		if err != nil {
			return nil, err
		}
		for _, root := range roots {
			if err := addTree(w, folder, source, root, 0o644); err != nil {
				return nil, err
			}
		}
	}
	err := errors.Join(w.Close(), zipped.Close())
	return out.Bytes(), err
}

// addTree leaves out Go files, owners and times.
func addTree(w *tar.Writer, folder string, tree fs.FS, root string, mode int64) error {
	return fs.WalkDir(tree, root, func(name string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() || path.Ext(name) == ".go" {
			return err
		}
		content, err := fs.ReadFile(tree, name)
		if err != nil {
			return err
		}
		header := &tar.Header{
			Name: path.Join(folder, name), Mode: mode, Size: int64(len(content)),
			ModTime: time.Date(2000, 1, 1, 0, 0, 0, 0, time.UTC),
		}
		if err := w.WriteHeader(header); err != nil {
			return err
		}
		_, err = w.Write(content)
		return err
	})
}
