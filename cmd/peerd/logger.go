package main

import (
	"os"
	"time"

	"github.com/libp2p/go-libp2p/gologshim"
	"go.uber.org/zap"
	"go.uber.org/zap/exp/zapslog"
	"go.uber.org/zap/zapcore"

	"github.com/peerd/peerd/config"
	"github.com/peerd/peerd/p2p"
)

func levelOf(c config.Log) zapcore.Level {
	level, _ := zapcore.ParseLevel(c.Level) // validated
	return level
}

// newLogger returns the daemon's logger, and points the libraries' logs at it.
func newLogger(c config.Log, level zap.AtomicLevel) *zap.Logger {
	encoding := zap.NewProductionEncoderConfig()
	encoding.EncodeTime, encoding.EncodeDuration = zapcore.ISO8601TimeEncoder, zapcore.StringDurationEncoder
	encoder := zapcore.NewJSONEncoder(encoding)
	if c.Format == "text" {
		encoding.EncodeLevel, encoding.ConsoleSeparator = zapcore.CapitalLevelEncoder, " "
		encoder = zapcore.NewConsoleEncoder(encoding)
	}
	// A peer that provokes a message cannot fill the disk with it.
	const sameMessagePerMinute = 60
	core := zapcore.NewSamplerWithOptions(zapcore.NewCore(encoder, zapcore.Lock(os.Stderr), level), time.Minute, sameMessagePerMinute, 0)
	logger := zap.New(core)

	gologshim.SetDefaultHandler(zapslog.NewHandler(p2p.LibraryLogger(logger).Core(), zapslog.WithName("libp2p")))
	zap.RedirectStdLog(logger.Named("library"))
	return logger
}
