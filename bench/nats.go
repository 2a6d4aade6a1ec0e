package main

import (
	"errors"
	"fmt"
	"log"
	"net/url"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
)

// natsCore is NATS without JetStream, so it stores nothing. It runs only on the
// LAN, where every host has all ports to itself.
const natsCore = "NATS"

const (
	// The first members each run a server as well. The clients are dealt to them in turn.
	natsServers                   = 3
	natsClientPort, natsRoutePort = 4222, 6222
	natsSubject                   = "b" // every message carries it
)

type natsMember struct {
	spec    Spec
	deliver func([]byte)
	// server is nil on a host that has only a client.
	server *server.Server
	client *nats.Conn
}

func startNATS(spec Spec, deliver func([]byte)) (_ system, err error) {
	m := &natsMember{spec: spec, deliver: deliver}
	if spec.Self >= natsServers {
		return m, nil
	}
	if m.server, err = server.NewServer(natsOptions(spec)); err != nil {
		return nil, err
	}
	m.server.Start()
	if !m.server.ReadyForConnections(waitLimit) {
		return nil, errors.New("the NATS server did not start")
	}
	return m, nil
}

// natsOptions let a server hold a whole payload for each client, so that it
// neither drops a slow one nor stalls the sender.
func natsOptions(spec Spec) *server.Options {
	host := spec.host(spec.Self)
	options := &server.Options{
		ServerName: memberName(spec.Self), Host: host, Port: natsClientPort, NoLog: true, NoSigs: true,
		MaxPending: 1 << 30, WriteDeadline: stageLimit, MaxPingsOut: 1000,
		Cluster: server.ClusterOpts{Name: "bench", Host: host, Port: natsRoutePort},
	}
	for other := range natsServers {
		if other != spec.Self {
			options.Routes = append(options.Routes, &url.URL{Scheme: "nats", Host: spec.address(other, natsRoutePort)})
		}
	}
	return options
}

func (m *natsMember) connect() (err error) {
	if m.server != nil && m.server.NumRemotes() < natsServers-1 {
		return fmt.Errorf("its server reaches %d of the %d others", m.server.NumRemotes(), natsServers-1)
	}
	// Without an echo, the server saves the copy for the source.
	if m.client, err = nats.Connect(m.spec.address(m.spec.Self%natsServers, natsClientPort),
		nats.NoEcho(), nats.NoReconnect(), nats.FlusherTimeout(stageLimit),
		nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) { log.Fatal(err) })); err != nil {
		return err
	}
	subscription, err := m.client.Subscribe(natsSubject, func(message *nats.Msg) { m.deliver(message.Data) })
	if err == nil {
		err = errors.Join(subscription.SetPendingLimits(-1, -1), m.client.Flush())
	}
	if err != nil {
		m.client.Close()
	}
	return err
}

// send delivers at the source itself, which as the only one receives nothing.
func (m *natsMember) send(data []byte) error {
	m.deliver(data)
	return m.client.Publish(natsSubject, data)
}

func (m *natsMember) state() State { return State{} }
