//go:build opencl

package opencl

import "fmt"

// A runtime may skip a command, or end it halfway, and still let the next one
// succeed; the frame then holds an earlier pass's bytes, which look like answers.
// So each pass has a ticket of its own, and each piece of work leaves a digest of
// the ticket and of the bytes that it handled, which the host computes too:
//
//   - hetm_apply and hetm_gather add up those of their lines, in a receipt.
//   - hetm_execute leaves one of each call's input, status and output.
//   - hetm_commit leaves one of each call's journal, and counts its work-items.
//
// The kernels check each other as well, so that none follows another's leavings
// out of its buffers. This is proof against faults, not against a hostile device.

const mixer = 0x9e3779b97f4a7c15

// digest is Fletcher's checksum, with a shift so that high bits cannot cancel.
type digest struct{ sum, sums uint64 }

func begin(ticket, unit uint32) digest {
	return digest{sum: (uint64(ticket)<<32 | uint64(unit)) * mixer}
}

func (d digest) add(word uint64) digest {
	sum := d.sum + word
	return digest{sum, d.sums + (sum ^ sum>>29)}
}

func (d digest) addWords(b []byte) digest {
	for ; len(b) >= 8; b = b[8:] {
		d = d.add(le.Uint64(b))
	}
	return d
}

func (d digest) addBytes(b []byte) digest {
	var tail uint64
	for i, c := range b[len(b)&^7:] {
		tail |= uint64(c) << (8 * i)
	}
	return d.addWords(b).add(tail)
}

func (d digest) proof() uint32 {
	h := d.sums*mixer + d.sum
	return uint32((h ^ h>>32) * mixer >> 32)
}

func lineProof(ticket, line uint32, bytes []byte) uint32 {
	return begin(ticket, line).addWords(bytes).proof()
}

// checkReceipts compares the header that came back with what the pass was due.
func (p *pass) checkReceipts(header words) error {
	for _, r := range [...]struct {
		kernel    string
		word, due int
	}{
		{"hetm_apply", headerApplied, int(p.applied)},
		{"hetm_execute", headerExecuted, p.chains},
		{"hetm_commit", headerCommitted, p.committers},
	} {
		if got := header.get(r.word); got != r.due {
			return fmt.Errorf("%s, or a transfer for it, did not run to its end: its receipt is %d, and %d is due", r.kernel, got, r.due)
		}
	}
	return nil
}
