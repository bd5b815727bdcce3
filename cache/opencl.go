package cache

const kernelName = "cache_run"

func (l *layout) source() string { return "" }
