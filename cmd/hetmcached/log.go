package main

import (
	"os"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
)

func newLogger(format string, level zap.AtomicLevel) *zap.Logger {
	layout := zap.NewProductionEncoderConfig()
	layout.EncodeTime = zapcore.ISO8601TimeEncoder
	layout.EncodeDuration = zapcore.StringDurationEncoder
	encoder := zapcore.NewJSONEncoder(layout)
	if format == "console" {
		layout.EncodeLevel = zapcore.CapitalLevelEncoder
		encoder = zapcore.NewConsoleEncoder(layout)
	}
	// Sampling keeps clients that provoke one message from filling a disk.
	const burst, thenOneIn = 100, 1000
	return zap.New(zapcore.NewSamplerWithOptions(zapcore.NewCore(encoder, zapcore.Lock(os.Stderr), level), time.Second, burst, thenOneIn))
}

func logLevel(verbosity int) zapcore.Level {
	if verbosity > 0 {
		return zap.DebugLevel
	}
	return zap.InfoLevel
}
