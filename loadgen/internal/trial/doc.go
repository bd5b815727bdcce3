// Package trial turns repeated measurements into figures and verdicts.
//
// Runs that are compared take turns, and a ratio is taken within each
// repetition, so that a machine whose speed drifts moves both sides alike.
package trial
