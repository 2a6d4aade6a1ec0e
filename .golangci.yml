version: "2"

run:
  build-tags: [docker, netns, browser]

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - errorlint
    - gocognit
    - misspell
    - nolintlint
    - revive
    - unconvert
    - unparam
  settings:
    gocognit:
      min-complexity: 30
    nolintlint:
      require-explanation: true
      require-specific: true
    errcheck:
      # Output for people: there is nowhere left to report its failure.
      exclude-functions: [fmt.Fprint, fmt.Fprintf, fmt.Fprintln]
    # The floors, from the top. Outside its tests, a package imports only its own and those below.
    #
    #   cmd
    #   internal/lab
    #   api
    #   node
    #   internal/daemon, client       client imports only internal/core
    #   p2p, config                   so does config
    #   expander, debruijn, broadcast
    #   internal/machine
    #   internal/core
    #   gf256
    #
    # Go itself lets nobody import cmd, so the first two need no rule. Keep the entries of one list
    # from being prefixes of each other: depguard tries only the nearest.
    depguard:
      rules:
        api:
          <<: &floor
            list-mode: lax
            deny: [{pkg: github.com/peerd/peerd, desc: "a package imports only the floors below its own: see .golangci.yml"}]
          files: ["!$test", "${base-path}/api/**"]
          allow:
            - github.com/peerd/peerd/api
            - github.com/peerd/peerd/node
            - github.com/peerd/peerd/client
            - github.com/peerd/peerd/internal/daemon
            - github.com/peerd/peerd/p2p
            - github.com/peerd/peerd/config
            - github.com/peerd/peerd/expander
            - github.com/peerd/peerd/debruijn
            - github.com/peerd/peerd/broadcast
            - github.com/peerd/peerd/internal/machine/
            - github.com/peerd/peerd/internal/core/
            - github.com/peerd/peerd/gf256
        node:
          <<: *floor
          files: ["!$test", "${base-path}/node/**"]
          allow:
            - github.com/peerd/peerd/node
            - github.com/peerd/peerd/client
            - github.com/peerd/peerd/internal/daemon
            - github.com/peerd/peerd/p2p
            - github.com/peerd/peerd/config
            - github.com/peerd/peerd/expander
            - github.com/peerd/peerd/debruijn
            - github.com/peerd/peerd/broadcast
            - github.com/peerd/peerd/internal/machine/
            - github.com/peerd/peerd/internal/core/
            - github.com/peerd/peerd/gf256
        daemon:
          <<: *floor
          files: ["!$test", "${base-path}/internal/daemon/**"]
          allow:
            - github.com/peerd/peerd/client
            - github.com/peerd/peerd/internal/daemon
            - github.com/peerd/peerd/p2p
            - github.com/peerd/peerd/config
            - github.com/peerd/peerd/expander
            - github.com/peerd/peerd/debruijn
            - github.com/peerd/peerd/broadcast
            - github.com/peerd/peerd/internal/machine/
            - github.com/peerd/peerd/internal/core/
            - github.com/peerd/peerd/gf256
        client-and-config:
          <<: *floor
          files: ["!$test", "${base-path}/client/**", "${base-path}/config/**"]
          allow:
            - github.com/peerd/peerd/internal/core/
        p2p:
          <<: *floor
          files: ["!$test", "${base-path}/p2p/**"]
          allow:
            - github.com/peerd/peerd/p2p
            - github.com/peerd/peerd/expander
            - github.com/peerd/peerd/debruijn
            - github.com/peerd/peerd/broadcast
            - github.com/peerd/peerd/internal/machine/
            - github.com/peerd/peerd/internal/core/
            - github.com/peerd/peerd/gf256
        # overlaytest belongs to the lab. It stays where release 33f198f exported it, since programs can call it.
        protocols:
          <<: *floor
          files:
            - "!$test"
            - "${base-path}/expander/**"
            - "${base-path}/debruijn/**"
            - "${base-path}/broadcast/**"
            - "!${base-path}/debruijn/overlaytest/**"
          allow:
            - github.com/peerd/peerd/expander
            - github.com/peerd/peerd/debruijn
            - github.com/peerd/peerd/broadcast
            - github.com/peerd/peerd/internal/machine/
            - github.com/peerd/peerd/internal/core/
            - github.com/peerd/peerd/gf256
        machine:
          <<: *floor
          files: ["!$test", "${base-path}/internal/machine/**"]
          allow:
            - github.com/peerd/peerd/internal/machine/
            - github.com/peerd/peerd/internal/core/
            - github.com/peerd/peerd/gf256
        core:
          <<: *floor
          files: ["!$test", "${base-path}/internal/core/**"]
          allow:
            - github.com/peerd/peerd/internal/core/
            - github.com/peerd/peerd/gf256
        gf256:
          <<: *floor
          files: ["!$test", "${base-path}/gf256/**"]
          allow:
            - github.com/peerd/peerd/gf256

        overlaytest:
          list-mode: lax
          files: ["!$test", "!${base-path}/internal/lab/**"]
          deny:
            - {pkg: github.com/peerd/peerd/debruijn/overlaytest, desc: "it belongs to the lab"}
        # gologshim only routes libp2p's log lines, and bench measures plain GossipSub beside peerd.
        libp2p:
          list-mode: lax
          files: ["!$test", "!${base-path}/p2p/**", "!${base-path}/bench/**"]
          allow: [github.com/libp2p/go-libp2p/gologshim]
          deny:
            - {pkg: github.com/libp2p/, desc: "only p2p knows libp2p"}
        multiaddr:
          list-mode: lax
          files: ["!$test", "!${base-path}/p2p/**", "!${base-path}/internal/core/address/**"]
          deny:
            - {pkg: github.com/multiformats/, desc: "use internal/core/address"}
        pebble:
          list-mode: lax
          files: ["!$test", "!${base-path}/internal/daemon/store/**"]
          deny:
            - {pkg: github.com/cockroachdb/pebble, desc: "only the store knows Pebble"}
        deterministic:
          list-mode: lax
          files:
            - "!$test"
            - "${base-path}/expander/**"
            - "${base-path}/debruijn/**"
            - "${base-path}/broadcast/**"
            - "${base-path}/internal/machine/**"
            - "${base-path}/internal/daemon/misbehave/**"
            - "${base-path}/internal/daemon/stack/**"
          deny:
            - {pkg: net, desc: "a machine sends through step.Output"}
            - {pkg: os, desc: "a machine reads through step.Env"}
            - {pkg: syscall, desc: "a machine reads through step.Env"}
            - {pkg: sync, desc: "a machine runs on one goroutine"}
            - {pkg: math/rand$, desc: "use step.Env.Rand, so that a run replays from its seed"}
            - {pkg: crypto/rand, desc: "use step.Env.Rand, so that a run replays from its seed"}

formatters:
  enable: [gofmt]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
