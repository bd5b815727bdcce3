//go:build !linux && !darwin

package process

func kernelMemory() int64 { return 0 }
