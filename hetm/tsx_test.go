package hetm_test

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"testing"

	"github.com/hetmcached/hetmcached/devices"
	"github.com/hetmcached/hetmcached/hetm"
	"github.com/hetmcached/hetmcached/internal/rtm"
)

// standIn isolates transactions with a lock, and aborts those that next says to.
// To its caller, an abort at Begin is like one at any later point.
type standIn struct {
	sync.Mutex
	next func() rtm.Status
}

func (u *standIn) End() { u.Unlock() }

func (u *standIn) Begin() rtm.Status {
	u.Lock()
	status := u.next()
	if status != rtm.Started {
		u.Unlock()
	}
	return status
}

func useHardware(t *testing.T, u rtm.Unit) {
	open := rtm.Open
	rtm.Open = func() (rtm.Unit, error) { return u, nil }
	t.Cleanup(func() { rtm.Open = open })
}

func eachUnit(t *testing.T, test func(*testing.T)) {
	t.Run("tsx with injected aborts", func(t *testing.T) {
		rng, aborts := rand.New(rand.NewPCG(1, 1)), []rtm.Status{rtm.Conflict | rtm.Retry, rtm.Conflict, rtm.Capacity, 0}
		useHardware(t, &standIn{next: func() rtm.Status {
			if n := rng.IntN(8 * len(aborts)); n < len(aborts) {
				return aborts[n]
			}
			return rtm.Started
		}})
		test(t)
	})
	t.Run("tsx", func(t *testing.T) {
		if _, err := rtm.Open(); err != nil {
			t.Skip(err)
		}
		test(t)
	})
}

func wantHardwareCommits(t *testing.T, r *hetm.Region) {
	t.Helper()
	if s := r.Stats(); s.HardwareCommits == 0 {
		t.Errorf("nothing committed in hardware: %+v", s)
	}
}

func TestBankInHardware(t *testing.T) {
	for i, policy := range policies {
		for _, mode := range modes {
			t.Run(fmt.Sprint(policy, ",", mode), func(t *testing.T) {
				eachUnit(t, func(t *testing.T) {
					wantHardwareCommits(t, runBank(t, uint64(i), hetm.Options{Guest: hetm.TSX, Policy: policy}, mode, devices.PRSTM).Region)
				})
			})
		}
	}
}

func TestTheRetryBudgetReadsTheAbortStatus(t *testing.T) {
	const always = 100
	for _, tc := range []struct {
		status rtm.Status
		aborts int
		want   hetm.Stats
	}{
		{rtm.Conflict | rtm.Retry, 7, hetm.Stats{CPUConflicts: 7, HardwareCommits: 1}},
		{rtm.Conflict | rtm.Retry, always, hetm.Stats{CPUConflicts: 8, CPUSerial: 1}},
		{rtm.Capacity, always, hetm.Stats{CPUCapacity: 1, CPUSerial: 1}},
		{rtm.Capacity | rtm.Retry, 1, hetm.Stats{CPUConflicts: 1, HardwareCommits: 1}},
		{0, 1, hetm.Stats{CPUDisturbed: 1, HardwareCommits: 1}},
		{0, always, hetm.Stats{CPUDisturbed: 2, CPUSerial: 1}},
		{rtm.Explicit, always, hetm.Stats{CPUDisturbed: 2, CPUSerial: 1}},
	} {
		left := tc.aborts
		useHardware(t, &standIn{next: func() rtm.Status {
			if left--; left >= 0 {
				return tc.status
			}
			return rtm.Started
		}})
		r := newRegion(t, rigSize, hetm.Options{Guest: hetm.TSX})
		do(t, r.NewWorker(), func(tx hetm.Tx) { tx.Reduce(0, hetm.Add, 1) })
		got := r.Stats()
		if got.Pauses, got.PauseTime, got.CPUWrites = tc.want.Pauses, 0, 0; got != tc.want || word(t, r, 0) != 1 {
			t.Errorf("%d aborts with status %#x: %+v", tc.aborts, tc.status, got)
		}
	}
}

func TestTheFallBackWaitsForHardwareTransactions(t *testing.T) {
	useHardware(t, &standIn{next: func() rtm.Status { return rtm.Started }})
	r := newRegion(t, rigSize, hetm.Options{Guest: hetm.TSX})
	var wg sync.WaitGroup
	do(t, r.NewWorker(), func(tx hetm.Tx) {
		tx.Store(0, 1)
		wg.Go(func() { r.NewWorker().Irrevocably(func(tx hetm.Tx) { tx.Store(0, 10*tx.Load(0)) }) })
		await(t, "the other wait", r.PauseWanted)
		tx.Store(0, 2)
	})
	if wg.Wait(); word(t, r, 0) != 20 {
		t.Errorf("the word is %d", word(t, r, 0))
	}
}

func TestTSXIsRefusedWithoutRTM(t *testing.T) {
	if _, err := rtm.Open(); err == nil {
		t.Skip("this processor's RTM works")
	}
	if _, err := hetm.NewRegion(rigSize, hetm.Options{Guest: hetm.TSX}); err == nil || !strings.Contains(err.Error(), "RTM") {
		t.Errorf("got %v", err)
	}
}
