// Package credentials reads the password file and the TLS certificates. Both
// can be read again while serving, and a failed reload keeps what was in use.
// No error from this package quotes a file's contents.
package credentials
