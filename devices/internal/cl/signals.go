//go:build opencl

package cl

/*
#include <signal.h>
#include <stddef.h>

static struct sigaction saved[32];

static void save_handlers(void) {
	for (int s = 1; s < 32; s++) sigaction(s, NULL, &saved[s]);
}

// SIGFPE stays with the runtime: PoCL needs it so that a kernel may divide by
// zero, and Go checks its own divisors.
static void restore_handlers(void) {
	for (int s = 1; s < 32; s++) {
		struct sigaction now;
		if (s != SIGFPE && sigaction(s, NULL, &now) == 0 && now.sa_handler != saved[s].sa_handler)
			sigaction(s, &saved[s], NULL);
	}
}
*/
import "C"

import "sync"

var signals sync.Mutex

// KeepSignals brackets work in which a runtime may start or compile. LLVM
// installs signal handlers of its own then, which would take SIGTERM, SIGHUP and
// nil dereferences away from Go. One bracket is open at a time.
func KeepSignals() (restore func()) {
	signals.Lock()
	C.save_handlers()
	return func() {
		C.restore_handlers()
		signals.Unlock()
	}
}
