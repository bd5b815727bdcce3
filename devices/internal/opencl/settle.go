//go:build opencl

package opencl

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/hetmcached/hetmcached/hetm"
)

// returned is a pass that has come back, and what it has come to so far.
type returned struct {
	*pass
	*launch
	ledger          *ledger
	results         words
	output, journal []byte

	settled, losers int
	journalled      int   // bytes that calls have accounted for
	loser           int32 // the last chain that lost
	crowded         []int // lanes that stopped at a call that found no room
}

// settle takes the final results of a frame's pass, drops the lanes that have
// ended, and regroups the rest.
func (d *device) settle(f *frame) (err error) {
	l, p := &f.launch, &f.pass
	r := returned{pass: p, launch: l, ledger: &d.ledger, loser: -1}
	if r.output, r.journal, err = d.collect(f); err != nil {
		return err
	}
	r.results = words(f.buffer.Host).from(p.headerAt + headerWords)
	first := 0
	for i := range l.lanes {
		if err := r.settleLane(i, first); err != nil {
			return fmt.Errorf("call %d of a batch: %w", l.lanes[i].call, err)
		}
		first += l.lanes[i].planned
	}
	if r.journalled != len(r.journal) {
		return fmt.Errorf("calls account for %d bytes of a journal of %d", r.journalled, len(r.journal))
	}
	// In a contended pass, a call that found no room waits for what the losers held.
	if r.losers == 0 {
		for _, i := range r.crowded {
			r.refuse(&l.lanes[i])
		}
	}

	l.lanes = slices.DeleteFunc(l.lanes, func(ln lane) bool { return ln.call < 0 })
	l.contended += min(r.losers, 1)
	if l.batch.Wide && len(l.lanes) == r.losers && r.losers*stragglerShare <= len(l.batch.Calls) {
		l.passes = maxPasses
	}
	if d.quiet++; len(r.journal) > 0 || len(l.lanes) > 0 {
		d.quiet = 0
	}
	d.forecast.learn(p.calls, len(r.output)+len(r.journal))
	d.count.conflicts.Add(uint64(r.losers))
	ended := l.regroup(l.contended >= contendedPasses || p.commits && r.settled+r.losers == 0)
	d.count.workItems.Add(uint64(ended))
	return nil
}

// settleLane goes through a lane's calls until one has not taken effect. Its
// results start at the given index.
func (r *returned) settleLane(index, first int) error {
	ln, b := &r.lanes[index], r.batch
	for i := first; i < first+ln.planned; i++ {
		result, call, res := r.results.from(i * resultWords)[:4*resultWords], &b.Calls[ln.call], &b.Results[ln.call]
		status, output, err := r.executed(i, result, b.Input[call.Offset:][:call.Len])
		if err != nil {
			return err
		}
		switch status &^ aborted {
		case committed:
			res.Status = hetm.Committed
		case speculative:
			if ln.chain == r.loser {
				return nil
			}
			if won, err := r.committed(i, result, ln); !won {
				return err
			}
			res.Status, res.Touched = hetm.Speculative, ln.touched
		case tooLarge, noRoom:
			switch {
			case ln.chain == r.loser: // it may have seen the loser's writes
			case status&^aborted == noRoom:
				r.crowded = append(r.crowded, index)
			default:
				r.refuse(ln)
			}
			return nil
		case pending:
			return nil
		default:
			return fmt.Errorf("it has the unknown status %d", status)
		}
		if len(output) > int(r.quotas[call.Quota]) || len(b.Output)+len(output) > r.launch.outputRoom {
			return fmt.Errorf("its %d bytes of output are past its quota", len(output))
		}
		r.quotas[call.Quota] -= uint32(len(output))
		res.Offset, res.Len, res.Aborted = uint32(len(b.Output)), uint32(len(output)), status&aborted != 0
		b.Output = append(b.Output, output...)
		ln.call = r.next[ln.call]
		r.settled++
	}
	return nil
}

func (r *returned) refuse(ln *lane) {
	r.batch.Results[ln.call].Status, ln.call = hetm.Capacity, -1
	r.settled++
}

// executed checks what hetm_execute left of the pass's call i.
func (r *returned) executed(i int, result words, input []byte) (status int, output []byte, err error) {
	status, at, n := result.get(resultStatus), result.get(resultOffset), result.get(resultLen)
	if at+n > len(r.output) {
		return 0, nil, fmt.Errorf("its %d bytes of output at %d are past the %d that came back", n, at, len(r.output))
	}
	output = r.output[at : at+n]
	proof := begin(r.ticket, uint32(i)).add(uint64(n)<<32 | uint64(status)).addBytes(input).addBytes(output).proof()
	if result.get(resultProof) != int(proof) {
		return 0, nil, errors.New("its result is stale or damaged: it does not match its proof")
	}
	return status, output, nil
}

// committed checks what hetm_commit left of the pass's call i, and enters it in
// the ledger, unless it lost.
func (r *returned) committed(i int, result words, ln *lane) (won bool, err error) {
	at, n := result.get(resultJournalAt), result.get(resultJournalLen)
	var journal []byte
	if won = n != none; won && 8*(at+n) <= len(r.journal) {
		journal = r.journal[8*at : 8*(at+n)]
	} else if won || at >= int(ln.chain) {
		return false, fmt.Errorf("its journal of %d words at %d cannot be", n, at)
	}
	proof := begin(r.ticket, uint32(i)).add(uint64(n)<<32 | uint64(at)).addWords(journal).proof()
	if result.get(resultJournalProof) != int(proof) {
		return false, errors.New("its journal is stale or damaged: it does not match its proof")
	}
	if !won {
		r.loser = ln.chain
		r.losers++
		r.join(ln.chain, int32(at))
		return false, nil
	}
	touched, err := r.ledger.absorb(journal)
	ln.touched |= touched
	r.journalled += len(journal)
	return err == nil, err
}

func (l *launch) root(chain int32) int32 {
	for l.joined[chain] != chain {
		l.joined[chain] = l.joined[l.joined[chain]]
		chain = l.joined[chain]
	}
	return chain
}

func (l *launch) join(a, b int32) {
	a, b = l.root(a), l.root(b)
	l.joined[max(a, b)] = min(a, b)
}

// regroup puts the lanes that are left into the next pass's chains, and returns
// how many chains of this pass have ended.
func (l *launch) regroup(serial bool) (ended int) {
	ended = len(l.joined)
	for i, last := 0, int32(-1); i < len(l.lanes); i++ {
		ln := &l.lanes[i]
		if ln.chain != last {
			last = ln.chain
			ended--
		}
		if ln.chain = l.root(ln.chain); serial {
			ln.chain = 0
		}
	}
	slices.SortFunc(l.lanes, func(a, b lane) int { return cmp.Or(cmp.Compare(a.chain, b.chain), cmp.Compare(a.call, b.call)) })
	return ended
}
