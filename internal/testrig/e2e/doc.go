// Package e2e runs the real hetmcached binary for tests. Its own tests are the
// ones that need outside clients, and the soak.
package e2e
