//go:build opencl

package cl

/*
#include "api.h"
#include <stdint.h>
#include <unistd.h>

static void CL_CALLBACK ring(cl_event e, cl_int status, void *fd) {
	ssize_t n = write((int)(intptr_t)fd, "", 1); // a full pipe rings already
	(void)n;
}

static cl_int ring_at(cl_event e, int fd) { return clSetEventCallback(e, CL_COMPLETE, ring, (void *)(intptr_t)fd); }
*/
import "C"

import (
	"errors"
	"fmt"
	"os"
	"sync"
	"syscall"
	"time"
)

// bell is a pipe through which a runtime's thread wakes a goroutine. A ring is
// only a reason to look again, so a stray one does no harm.
type bell struct {
	heard, rung *os.File
	fd          C.int // rung's
	rings       [64]byte
}

// spareBells are never closed: a callback may come after its context has gone,
// and must not write to a descriptor that has become a client's.
var spareBells struct {
	sync.Mutex
	all []*bell
}

func borrowBell() (*bell, error) {
	spareBells.Lock()
	defer spareBells.Unlock()
	if n := len(spareBells.all); n > 0 {
		b := spareBells.all[n-1]
		spareBells.all = spareBells.all[:n-1]
		return b, nil
	}
	heard, rung, err := os.Pipe()
	if err != nil {
		return nil, fmt.Errorf("making a pipe to wait on: %w", err)
	}
	fd := int(rung.Fd())
	if err := syscall.SetNonblock(fd, true); err != nil {
		return nil, errors.Join(fmt.Errorf("making a pipe to wait on: %w", err), heard.Close(), rung.Close())
	}
	return &bell{heard: heard, rung: rung, fd: C.int(fd)}, nil
}

func (b *bell) giveBack() {
	spareBells.Lock()
	defer spareBells.Unlock()
	spareBells.all = append(spareBells.all, b)
}

func (b *bell) ringAt(e C.cl_event) error { return check("asking for a callback", C.ring_at(e, b.fd)) }

// wait reports whether the bell rang in time.
func (b *bell) wait(limit time.Duration) bool {
	_ = b.heard.SetReadDeadline(time.Now().Add(limit)) // an open pipe takes any deadline
	_, err := b.heard.Read(b.rings[:])
	return err == nil
}
