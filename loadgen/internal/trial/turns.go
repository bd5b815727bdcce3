package trial

import "slices"

// Turns is the order of a repetition. Going back and forth cancels a steady drift,
// and starting one further on each time keeps any place from favouring a trial.
func Turns[T any](trials []T, rep int) []T {
	first := rep / 2 % max(1, len(trials))
	order := slices.Concat(trials[first:], trials[:first])
	if rep%2 == 1 {
		slices.Reverse(order)
	}
	return order
}
