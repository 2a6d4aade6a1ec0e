# Images, archives, and the tests that need more than loopback.

IMAGE ?= peerd:local
DIST ?= dist
PLATFORMS ?= linux/amd64 linux/arm64 darwin/amd64 darwin/arm64

.PHONY: image compose-up compose-down dist compose-test netns-test install-test

image:
	GOOS=linux $(BUILD) -o bin/image/programs/ ./cmd/peerd ./cmd/peerctl
	chmod 755 bin/image/programs/*
	mkdir -p bin/image/state/peerd bin/image/state/tokens/replica bin/image/state/tokens/member
	docker build --quiet --force-rm --tag $(IMAGE) --file deploy/Dockerfile .

# Takes OVERLAY=expander|debruijn and MEMBERS=N.
compose-up: image
	@IMAGE=$(IMAGE) deploy/compose-up.sh

# Removes the cluster, with its keys and data. `deploy/compose.sh stop` keeps them.
compose-down:
	deploy/compose.sh down --volumes --remove-orphans

dist:
	@GO='$(GO)' LDFLAGS='$(LDFLAGS)' deploy/dist.sh '$(DIST)' '$(VERSION)' $(PLATFORMS)

TAGGED_TEST = PEERD_BIN='$(CURDIR)/bin' $(GO) test ./e2e -count=1 -v -timeout 20m

# These two need Linux, root, nft and nsenter; the first also Docker, the second ip.
compose-test: build
	$(TAGGED_TEST) -tags docker -run '^TestCompose'

netns-test: build
	$(TAGGED_TEST) -tags netns -run '^TestLAN' -parallel 8

install-test:
	deploy/install-test.sh
