// Package validate measures how far the planner's predictions are from a
// simulation and from a running server.
package validate
