// Package contract holds the tests that keep the project's promises about its
// shape: the exported API, and the directions of its imports.
package contract
