//go:build !amd64

package rtm

func processor() Unit { return nil }
