// Package deploy has no code. Its tests check the files in this folder against
// the real server and the programs that read them.
package deploy
