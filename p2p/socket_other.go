//go:build !linux

package p2p

import "net"

func quiet(conn net.Conn) net.Conn { return conn }
