// Package report lays out results as plain text and as one self-contained
// HTML page, with no scripts and nothing fetched.
package report
