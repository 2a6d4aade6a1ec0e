GO ?= go
VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo dev)
LDFLAGS := -s -w -X github.com/peerd/peerd/internal/core/version.stamped=$(VERSION)
LINT = "$$($(GO) -C '$(CURDIR)/tools' tool -n golangci-lint)"
BUILD := $(GO) build -ldflags '$(LDFLAGS)'

# One set of flags for the programs and the tests, so that both share a build cache.
export CGO_ENABLED := 0
export GOFLAGS += -trimpath

.PHONY: adversary-test build test mutants long-test api-test upgrade-test vet race-test browser-test fuzz lint generate demo clean

build:
	$(BUILD) -o bin/ ./cmd/peerd ./cmd/peerctl

test:
	$(GO) test ./...

# Deliberate bugs, each of which a test must catch. MUTANTS is a regexp of their names.
override MUTANTS := $(value MUTANTS)
export MUTANTS
mutants:
	GO='$(GO)' $(GO) run ./mutants "$$MUTANTS"

# Fixes taken out, whose faults the seeded adversary must find by itself.
adversary-test:
	GO='$(GO)' $(GO) run ./mutants -list mutants/adversary.toml

long-test: build
	PEERD_LONG=1 PEERD_BIN='$(CURDIR)/bin' $(GO) test -count=1 -timeout 30m ./e2e -run 'DeBruijn|Usurper|EveryDamage'

# The last release, whose source comes from the repository's history.
RELEASE := 33f198f
RELEASE_SOURCE := bin/release/src
define unpack-release
	@git cat-file -e '$(RELEASE)^{commit}' 2>/dev/null || { \
		echo "commit $(RELEASE), the last release, is not in this checkout: use a full git clone, or run git fetch --unshallow" >&2; exit 1; }
	rm -rf bin/release && mkdir -p $(RELEASE_SOURCE) && git archive $(RELEASE) | tar -x -C $(RELEASE_SOURCE)
endef

# No change to the Go API since that release may break an outside program.
api-test:
	$(unpack-release)
	$(GO) -C tools test ./apicheck
	$(GO) -C tools run ./apicheck '$(CURDIR)/$(RELEASE_SOURCE)' '$(CURDIR)'
	rm -rf $(RELEASE_SOURCE)

# A rolling upgrade from that release's binaries.
upgrade-test: build
	$(unpack-release)
	$(GO) -C $(RELEASE_SOURCE) build -o ../ ./cmd/peerd ./cmd/peerctl && rm -rf $(RELEASE_SOURCE)
	PEERD_RELEASE_BIN='$(CURDIR)/bin/release' PEERD_BIN='$(CURDIR)/bin' $(GO) test -count=1 -timeout 30m ./e2e -run Upgrade

vet:
	$(GO) build ./...
	$(GO) vet -tags docker,netns,browser ./...
	$(GO) -C bench vet ./...

# The machines have no goroutines, so only their driver and its parts can race.
race-test: export CGO_ENABLED := 1
race-test:
	$(GO) build -race -o bin/race/ ./cmd/peerd
	CGO_ENABLED=0 $(BUILD) -o bin/race/ ./cmd/peerctl
	$(GO) test -race -short ./api ./client ./node ./p2p ./internal/daemon ./internal/daemon/handler ./internal/daemon/store
	CGO_ENABLED=0 PEERD_BIN='$(CURDIR)/bin/race' $(GO) test -count=1 ./e2e \
		-run 'KillsUnderLoad|RelaysThatDrop|Revocation|ReplicasGrow|CopiedHome|LedgerCommands|Operate'

browser-test: build
	PEERD_BIN='$(CURDIR)/bin' $(GO) test -count=1 -tags browser ./e2e -run Dashboard

FUZZTIME ?= 30s
fuzz:
	@GO='$(GO)' scripts/fuzz.sh $(FUZZTIME)

lint:
	@unformatted=$$(gofmt -l .); test -z "$$unformatted" || { echo "run gofmt on: $$unformatted"; exit 1; }
	$(LINT) run ./...
	cd bench && $(LINT) run ./...
	cd tools && $(LINT) run ./...

# Needs protoc. The generated code is committed.
generate:
	protoc --plugin=protoc-gen-go="$$($(GO) tool -n protoc-gen-go)" \
		--go_out=. --go_opt=paths=source_relative internal/core/wire/*/*.proto

# As typed: make would otherwise expand a $ in the name.
override FILE := $(value FILE)
export FILE

demo: build
	@scripts/demo.sh "$$FILE"

include bench/bench.mk

clean:
	rm -rf bin dist

include deploy/deploy.mk
