// Package sim plays out, one event at a time, the systems that package model
// describes. It takes the models' parameters and shares none of their
// arithmetic, so that it can show them wrong. A seed fixes every result.
package sim
