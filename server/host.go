package server

import (
	"cmp"
	"strings"
	"time"

	"go.uber.org/zap"

	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/server/internal/protocol"
	"github.com/hetmcached/hetmcached/server/internal/stats"
)

// host is the server as the protocols' tasks see it. Its methods run outside the
// loops, several at once.
type host struct{ *Server }

func (h host) Flush(w *protocol.Reply, delay cache.TTL) (allowed bool) {
	w.Tally.Counts[stats.Flushes]++
	if !h.opts.DisableFlush {
		h.cache.Flush(delay)
		h.flushedAt.Store(int64(cmp.Or(h.cache.Stats().FlushAt, time.Now()).Sub(h.started) + time.Second))
	}
	return !h.opts.DisableFlush
}

func (h host) Report(w *protocol.Reply, group string, emit func(name, value string)) (known, allowed bool) {
	switch word, detail := strings.CutPrefix(group, "detail "); {
	case group == "reset":
		h.resetStats()
		return true, true
	case (group == "hotkeys" || detail) && h.opts.DisableDump:
		return true, false
	case detail:
		return h.reportDetail(word, emit), true
	}
	return h.report(w, group, emit), true
}

// Login does not log even the user: people type passwords there.
func (h host) Login(w *protocol.Reply, wellFormed bool, user, password []byte) bool {
	w.Tally.Counts[stats.Auths]++
	if wellFormed && h.opts.Authenticate(user, password) {
		return true
	}
	w.Tally.Counts[stats.AuthErrors]++
	h.log.Debug("login refused", zap.Stringer("client", w.Peer))
	return false
}

func (h host) Transact(w *protocol.Reply, ops []cache.Op, check func(index int) error) error {
	h.meters[w.Client%uint64(len(h.meters))].SampleApart(ops, h.now())
	if h.opts.DisableCAS {
		protocol.WithoutCAS(ops)
		defer protocol.HideCAS(ops)
	}
	err := h.cache.Update(func(tx *cache.Tx) error {
		for i := range ops {
			tx.Do(&ops[i])
			if err := check(i); err != nil {
				return err
			}
		}
		return nil
	})
	if err == nil && h.observer.Active() {
		h.observer.Observe(w.Client, protocol.Meta, ops)
	}
	return err
}
