package hetm

// referee applies the conflict policy, and keeps the device from starving.
// CPU workers look after themselves; see Worker.hold.
type referee struct {
	policy   Policy
	patience int

	// Rounds in a row in which the device lost its work in a partition.
	deviceLosses   [maxPartitions]int
	deviceStarving bool
}

// nextTerms returns what the next round demands of the CPU, or nil.
func (f *referee) nextTerms() *terms {
	switch {
	case f.deviceStarving:
		// With no CPU updates there is nothing to conflict with.
		return &terms{fenced: true, decided: make(chan struct{})}
	case f.policy != FavorCPU:
		return &terms{speculative: true, decided: make(chan struct{})}
	}
	return nil
}

// wantsTerms reports whether the next round may have terms, given what the open one lost.
func (f *referee) wantsTerms(lost Partitions) bool {
	for p := range lost.all() {
		if f.deviceLosses[p]+1 >= f.patience {
			return true
		}
	}
	return f.policy != FavorCPU || f.deviceStarving
}

// decide splits the conflicts into groups of partitions that stand or fall
// together, and picks a loser for each.
func (f *referee) decide(conflicts Partitions, cpu, device *tally) (deviceLoses, cpuLoses Partitions) {
	for conflicts != 0 {
		group := tied(conflicts&-conflicts, cpu, device)
		if f.policy == FavorDevice || device.count(group) > cpu.count(group) {
			cpuLoses |= group
		} else {
			deviceLoses |= tied(conflicts&group, device)
		}
		conflicts &^= group
	}
	return deviceLoses, cpuLoses
}

func (f *referee) record(r *round) {
	if r.terms != nil && r.terms.fenced {
		f.deviceLosses, f.deviceStarving = [maxPartitions]int{}, false
	}
	for p := range r.tally.touched.all() {
		f.deviceLosses[p] = 0
	}
	for p := range (r.lost &^ r.tally.touched).all() {
		f.deviceLosses[p]++
		f.deviceStarving = f.deviceStarving || f.deviceLosses[p] >= f.patience
	}
}
