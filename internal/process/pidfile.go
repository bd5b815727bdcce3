package process

import (
	"errors"
	"fmt"
	"os"
	"syscall"
)

// PIDFile is a file that holds the process ID while the server runs.
type PIDFile struct {
	path    string
	file    *os.File
	written bool
}

// ReservePIDFile opens the file without changing it, so that a start which then
// fails does not hide a running server. The folder may be writable by root alone
// or by the server's user alone, so Write tries again if this fails.
func ReservePIDFile(path string) *PIDFile {
	p := &PIDFile{path: path}
	_ = p.open()
	return p
}

// open follows no link, since root may be writing in another user's folder.
func (p *PIDFile) open() error {
	if info, err := os.Lstat(p.path); err == nil && !info.Mode().IsRegular() {
		return fmt.Errorf("%s is not a regular file", p.path)
	}
	var err error
	p.file, err = os.OpenFile(p.path, os.O_WRONLY|os.O_CREATE|syscall.O_NOFOLLOW, 0o644)
	return err
}

// Write records the process ID.
func (p *PIDFile) Write() error {
	if p.file == nil {
		if err := p.open(); err != nil {
			return err
		}
	}
	p.written = true
	err := p.file.Truncate(0)
	_, writeErr := fmt.Fprintln(p.file, os.Getpid())
	return errors.Join(err, writeErr)
}

// Remove deletes the file, unless it is another process's.
func (p *PIDFile) Remove() {
	if p.file == nil {
		return
	}
	p.file.Close()
	content, err := os.ReadFile(p.path)
	if err == nil && (len(content) == 0 || p.written && string(content) == fmt.Sprintln(os.Getpid())) {
		os.Remove(p.path)
	}
}
