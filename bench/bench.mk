.PHONY: bench soak bench-build bench-test

# Flags go in BENCH, as in: make bench BENCH='-only throughput -repeat 5'
BENCH ?=
SOAK ?= 20m

# -mod=mod lets bench/go.mod follow when the daemon's dependencies change.
bench-build: build
	$(GO) -C bench build -mod=mod -o ../bin/bench .

bench: bench-build
	@bin/bench -peerd bin/peerd $(BENCH)

soak: bench-build
	@bin/bench -peerd bin/peerd -soak $(SOAK) $(BENCH)

bench-test:
	$(GO) -C bench test -mod=mod ./...
