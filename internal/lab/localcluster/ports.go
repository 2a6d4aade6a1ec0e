package localcluster

import (
	"errors"
	"math/rand/v2"
	"net"
	"strconv"
)

// Members listen below the ports that the kernel gives to outgoing connections,
// so none of those takes the port of a member that is stopped.
const firstPort, lastPort = 10000, 32000

// freeAddrs returns n loopback addresses that are free for both TCP and UDP.
func freeAddrs(n int) (addrs []string, err error) {
	for _, offset := range rand.Perm(lastPort - firstPort) {
		addr := net.JoinHostPort("127.0.0.1", strconv.Itoa(firstPort+offset))
		if !isFree(addr) {
			continue
		}
		if addrs = append(addrs, addr); len(addrs) == n {
			return addrs, nil
		}
	}
	return nil, errors.New("there are not enough free ports on 127.0.0.1")
}

func isFree(addr string) bool {
	stream, err := net.Listen("tcp", addr)
	if err != nil {
		return false
	}
	defer func() { _ = stream.Close() }()
	packets, err := net.ListenPacket("udp", addr)
	return err == nil && packets.Close() == nil
}
