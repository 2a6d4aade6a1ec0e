package main

import (
	"encoding/binary"
	"io"
	"log"
	"net"
	"slices"
)

// plainTCP is no broadcast: each member sends to the next in a ring. That fills
// every link in both directions, and shows what the LAN itself costs.
const plainTCP = "TCP"

type ringMember struct {
	spec Spec
	next net.Conn
}

func startRing(spec Spec, deliver func([]byte)) (system, error) {
	listener, err := net.Listen("tcp", spec.address(spec.Self, spec.Ports[spec.Self]))
	if err != nil {
		return nil, err
	}
	go func() {
		previous, err := listener.Accept()
		if err != nil {
			log.Fatal(err)
		}
		// The connection ends when the member before this one does, which the harness sees.
		for message := []byte(nil); readSized(previous, &message) == nil; {
			deliver(message)
		}
	}()
	return &ringMember{spec: spec}, nil
}

// readSized reads a message that follows its size.
func readSized(from io.Reader, message *[]byte) error {
	var size uint32
	if err := binary.Read(from, binary.BigEndian, &size); err != nil {
		return err
	}
	*message = slices.Grow((*message)[:0], int(size))[:size]
	_, err := io.ReadFull(from, *message)
	return err
}

func (m *ringMember) connect() (err error) {
	next := (m.spec.Self + 1) % m.spec.Members
	m.next, err = net.Dial("tcp", m.spec.address(next, m.spec.Ports[next]))
	return err
}

func (m *ringMember) send(data []byte) error {
	sized := net.Buffers{binary.BigEndian.AppendUint32(nil, uint32(len(data))), data}
	_, err := sized.WriteTo(m.next)
	return err
}

func (m *ringMember) state() State { return State{} }
