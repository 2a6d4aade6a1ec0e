GO ?= go
VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo dev)
LDFLAGS := -s -w -X github.com/peerd/peerd/internal/version.stamped=$(VERSION)
BUILD := $(GO) build -ldflags '$(LDFLAGS)'

# One set of flags for the programs and the tests, so that both share a build cache.
export CGO_ENABLED := 0
export GOFLAGS += -trimpath

.PHONY: build test lint generate demo clean

build:
	$(BUILD) -o bin/ ./cmd/peerd ./cmd/peerctl

test:
	$(GO) test ./...

lint:
	@unformatted=$$(gofmt -l .); test -z "$$unformatted" || { echo "run gofmt on: $$unformatted"; exit 1; }
	$(GO) tool -modfile=tools/go.mod golangci-lint run ./...

# Needs protoc. The generated code is committed.
generate:
	protoc --plugin=protoc-gen-go="$$($(GO) tool -n protoc-gen-go)" \
		--go_out=. --go_opt=paths=source_relative internal/wire/*/*.proto

demo: build
	@scripts/demo.sh "$$FILE"

include bench/bench.mk

clean:
	rm -rf bin dist
