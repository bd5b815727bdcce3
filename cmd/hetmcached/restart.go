package main

import (
	"errors"
	"fmt"
	"time"

	"go.uber.org/zap"

	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/internal/snapshot"
)

func (n *node) openSnapshot() (err error) {
	if n.config.snapshot == "" {
		return nil
	}
	if n.snapshot, err = snapshot.Open(n.config.snapshot); err != nil {
		return fmt.Errorf("-e: %w", err)
	}
	n.atExit(func() { n.snapshot.Close() })
	return nil
}

// restore loads the snapshot, while clients are still refused.
func (n *node) restore() error {
	if n.snapshot == nil {
		return nil
	}
	log := n.log.With(zap.String("file", n.config.snapshot))
	// A time in the future means that a clock was wrong, and the age is unknown.
	age, maxAge := time.Since(n.snapshot.Header.SavedAt).Abs(), n.config.snapshotMaxAge
	switch cold, flushAt := n.snapshot.Cold, n.snapshot.Header.FlushAt; {
	case errors.Is(cold, snapshot.ErrEmpty):
		log.Info("starting cold", zap.NamedError("reason", cold))
	case cold != nil:
		log.Warn("starting cold", zap.NamedError("reason", cold))
	case !flushAt.IsZero() && !flushAt.After(time.Now()):
		log.Info("starting cold", zap.String("reason", "a delayed flush_all fell due while the server was stopped"))
	case maxAge > 0 && age > maxAge:
		log.Warn("starting cold", zap.String("reason", "the snapshot is older than --snapshot-max-age"),
			zap.Time("saved", n.snapshot.Header.SavedAt), zap.Duration("max_age", maxAge))
	default:
		if err := n.load(log); err != nil {
			return fmt.Errorf("-e: reading %s: %w", n.config.snapshot, err)
		}
	}
	return nil
}

// spendSnapshot must come before any client is answered.
func (n *node) spendSnapshot() error {
	if n.snapshot == nil {
		return nil
	}
	if err := n.snapshot.Claim(); err != nil {
		return fmt.Errorf("-e: cannot mark the snapshot as spent, so a crash could bring old values back: %w", err)
	}
	return nil
}

func (n *node) load(log *zap.Logger) error {
	began, header := time.Now(), n.snapshot.Header
	downtime := max(began.Sub(header.SavedAt), 0)
	var total, expired uint64
	var err error
	// The cache goes through the items more than once, and each time they are read again.
	n.cache.RestoreAll(func(yield func(cache.Item) bool) {
		wanted := err == nil
		if expired = 0; !wanted {
			return
		}
		total, err = n.snapshot.Load(n.cache.MaxValue(), func(it *snapshot.Item) {
			if !it.Expires.IsZero() && !it.Expires.After(began) {
				expired++
			} else if wanted {
				wanted = yield(cache.Item{
					Key: it.Key, Value: it.Value, Flags: it.Flags, CAS: it.CAS, Expires: it.Expires, Idle: it.Idle + downtime, Marks: marksOf(it),
				})
			}
		})
	})
	if err != nil {
		return err
	}
	held := n.cache.Stats().Items
	if !header.FlushAt.IsZero() {
		n.cache.Flush(cache.TTL(header.FlushAt.Unix()))
	}
	log.Info("starting warm", zap.Uint64("items", held), zap.Uint64("expired", expired),
		zap.Uint64("did_not_fit", total-expired-held), zap.Duration("took", time.Since(began)))
	return nil
}

// save runs once no client can write any more.
func (n *node) save() error {
	if n.snapshot == nil {
		return nil
	}
	began, stats := time.Now(), n.cache.Stats()
	header := snapshot.Header{SavedAt: began, FlushAt: stats.FlushAt, LastCAS: stats.LastCAS}
	count, err := n.snapshot.Save(header, func(yield func(snapshot.Item) bool) {
		for it := range n.cache.Items(true) {
			if !yield(toSnapshot(it)) {
				return
			}
		}
	})
	if err != nil {
		return fmt.Errorf("the snapshot was not saved in %s, so the next start will be cold: %w", n.config.snapshot, err)
	}
	n.log.Info("saved the snapshot", zap.String("file", n.config.snapshot), zap.Uint64("items", count), zap.Duration("took", time.Since(began)))
	return nil
}

func toSnapshot(it cache.Item) snapshot.Item {
	return snapshot.Item{
		Key: it.Key, Value: it.Value, Flags: it.Flags, CAS: it.CAS, Expires: it.Expires, Idle: it.Idle,
		Stale: it.Marks&cache.Stale != 0, Won: it.Marks&cache.AlreadyWon != 0, Fetched: it.Marks&cache.Fetched != 0,
	}
}

func marksOf(it *snapshot.Item) (marks cache.Mark) {
	if it.Stale {
		marks |= cache.Stale
	}
	if it.Won {
		marks |= cache.AlreadyWon
	}
	if it.Fetched {
		marks |= cache.Fetched
	}
	return marks
}
