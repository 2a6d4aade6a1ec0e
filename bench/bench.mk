.PHONY: bench soak bench-build bench-test

# Flags go in BENCH, as in: make bench BENCH='-only throughput -repeat 5'
BENCH ?=
SOAK ?= 20m

# After a change to the daemon's dependencies, run `go mod tidy` in bench too.
bench-build: build
	$(GO) -C bench build -o ../bin/bench .

bench: bench-build
	@bin/bench -peerd bin/peerd $(BENCH)

soak: bench-build
	@bin/bench -peerd bin/peerd -soak $(SOAK) $(BENCH)

bench-test:
	$(GO) -C bench test ./...
