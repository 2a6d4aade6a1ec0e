package p2p

import (
	"io"
	"net"
	"os"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// quietConn reads and writes a socket without telling the Go scheduler. The calls
// never block, as the socket is non-blocking and the runtime's poller does the
// waiting. An ordinary system call would wake the runtime's monitor thread, which costs
// an idle member more than the frame itself does.
type quietConn struct {
	net.Conn
	raw         syscall.RawConn
	read, write socketCall
}

// socketCall is the read or the write under way. TLS makes one of each at a time.
type socketCall struct {
	buffer []byte
	n      int
	errno  syscall.Errno
	// try is made once, since a closure for each call would be garbage.
	try func(fd uintptr) (done bool)
}

func quiet(conn net.Conn) net.Conn {
	socket, ok := conn.(syscall.Conn)
	if !ok {
		return conn
	}
	raw, err := socket.SyscallConn()
	if err != nil {
		return conn
	}
	c := &quietConn{Conn: conn, raw: raw}
	c.read.prepare(unix.SYS_READ)
	c.write.prepare(unix.SYS_WRITE)
	return c
}

func (s *socketCall) prepare(number uintptr) {
	s.try = func(fd uintptr) bool {
		for {
			n, _, errno := unix.RawSyscall(number, fd, uintptr(unsafe.Pointer(&s.buffer[0])), uintptr(len(s.buffer)))
			if s.n, s.errno = int(n), errno; errno != unix.EINTR {
				return errno != unix.EAGAIN
			}
		}
	}
}

func (s *socketCall) do(name string, await func(func(uintptr) bool) error, buffer []byte) (int, error) {
	s.buffer = buffer
	err := await(s.try)
	if s.buffer = nil; err != nil {
		return 0, err
	} else if s.errno != 0 {
		return 0, os.NewSyscallError(name, s.errno)
	}
	return s.n, nil
}

func (c *quietConn) Read(p []byte) (int, error) {
	if len(p) == 0 {
		return 0, nil
	}
	n, err := c.read.do("read", c.raw.Read, p)
	if n == 0 && err == nil {
		err = io.EOF
	}
	return n, err
}

func (c *quietConn) Write(p []byte) (written int, err error) {
	for n := 0; written < len(p) && err == nil; written += n {
		n, err = c.write.do("write", c.raw.Write, p[written:])
	}
	return written, err
}
