package trial

import "slices"

// Rotated is the order of a repetition among a few rivals. Each in its turn
// goes first, so that no place favours one.
func Rotated[T any](trials []T, rep int) []T {
	first := rep % max(1, len(trials))
	return slices.Concat(trials[first:], trials[:first])
}

// Mirrored is the order of a repetition among more trials than repetitions, which
// a rotation would hardly move. Going back and forth cancels a steady drift.
func Mirrored[T any](trials []T, rep int) []T {
	if trials = slices.Clone(trials); rep%2 == 1 {
		slices.Reverse(trials)
	}
	return trials
}
