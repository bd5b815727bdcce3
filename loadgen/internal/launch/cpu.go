package launch

// TwoCPUs returns the CPUs that this process may use, and two of them for the two
// parties of a benchmark. all is nil where they cannot be kept apart.
func TwoCPUs() (all []int, two [2]int) {
	if all = allowedCPUs(); len(all) < 2 {
		return nil, two
	}
	// The threads of a core are numbered next to each other or half the machine
	// apart, so the first and the last CPU are rarely one core.
	return all, [2]int{all[0], all[len(all)-1]}
}
