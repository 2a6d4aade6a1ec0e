package main

import (
	"cmp"
	"fmt"
	"io"
	"log"
	"net"
	"net/rpc"
	"os"
	"runtime"
	"runtime/pprof"
	"slices"
	"strconv"
	"syscall"
	"time"

	"github.com/peerd/peerd/node"
)

// system is one member of peerd or of a rival, embedded in a worker.
type system interface {
	// connect is called, once all members listen, until it returns nil.
	connect() error
	// send may keep data.
	send(data []byte) error
	state() State
}

// Spec tells a worker what to be.
type Spec struct {
	System string
	Self   int
	// Dir is the cluster's, and Home this member's.
	Dir, Home string
	// Links is the graph, or nil for peerd's own overlay.
	Links   [][]int
	Members int
	Tuning  tuning

	// Link is the member's link to the LAN, or nil on loopback.
	Link *Link
	// Excused says that nobody waits for this member's deliveries.
	Excused bool

	// Guarantee and Watch are for peerd. Watch makes it count Downs and Losses.
	Guarantee node.Guarantee
	Watch     bool
	// Largest is the size of the payloads that peerd's consumer has room for from the start.
	Largest int
	// Ports, Secret and Mesh are for the rivals. Keys are derived from Secret.
	Ports  []int
	Secret string
	Mesh   int
}

// host is a member's IP address.
func (s Spec) host(member int) string {
	if s.Link == nil {
		return "127.0.0.1"
	}
	return lanHost(member)
}

// address is where a member listens on a port.
func (s Spec) address(member, port int) string {
	return net.JoinHostPort(s.host(member), strconv.Itoa(port))
}

// State is what a worker has to say about itself.
type State struct {
	CPU time.Duration
	// Sent is the bytes that have left by its link to the LAN.
	Sent float64
	// Resident is its memory, in bytes.
	Resident float64

	// The rest is for peerd.
	Neighbors []string
	// Downs counts the times that it saw a member go down, and Losses those that it lost a neighbor.
	Downs, Losses          int64
	VoteBytes, ViewChanges uint64
	Primary                bool
}

// Worker is a process that runs one member. The harness calls its methods over
// a pipe, which the interface's counters do not see.
type Worker struct {
	spec   Spec
	system system
	// There is one of each for every stream.
	boards  []board
	authors [streams]*author
	tallies [streams]tally
	// board and author are those of the first stream, which Send uses.
	board   board
	author  *author
	profile *os.File
}

// pipes joins the two directions between the harness and a worker.
type pipes struct {
	io.Reader
	io.WriteCloser
}

// lifeline is the pipe from the harness, which closes if that is killed.
type lifeline struct{ io.Reader }

// Read then ends the worker, even in the middle of a call, and removes the
// cluster's files, since nobody else is left to do that.
func (l lifeline) Read(into []byte) (int, error) {
	n, err := l.Reader.Read(into)
	if err != nil {
		_ = os.RemoveAll(os.Getenv(dirVariable)) // the last worker to go will succeed
		os.Exit(1)
	}
	return n, nil
}

// serveWorker runs until the harness has gone.
func serveWorker() {
	control := pipes{lifeline{os.Stdin}, os.Stdout}
	os.Stdout = os.Stderr // in case a library prints
	if err := rpc.Register(new(Worker)); err != nil {
		log.Fatal(err)
	}
	rpc.ServeConn(control)
}

// Start makes the member listen.
func (w *Worker) Start(spec Spec, _ *bool) (err error) {
	log.SetPrefix(fmt.Sprintf("%s %d: ", spec.System, spec.Self))
	w.spec = spec
	runtime.GOMAXPROCS(spec.Tuning["procs"])
	if w.boards, err = openBoards(spec.Dir, spec.Members); err != nil {
		return err
	}
	for stream := range w.authors {
		w.authors[stream] = newAuthor(stream)
		w.boards[stream][spec.Self].excused.Store(spec.Excused)
	}
	w.board, w.author = w.boards[0], w.authors[0]
	if spec.Link != nil {
		if err := spec.Link.raise(spec.Self); err != nil {
			return err
		}
	}
	start := map[string]func(Spec, func([]byte)) (system, error){
		peerd: startPeerd, gossipSub: startGossipSub, cometBFT: startCometBFT, natsCore: startNATS, plainTCP: startRing,
	}[spec.System]
	w.system, err = start(spec, w.deliver)
	return err
}

// deliver consumes a message, or a batch that the application made. A system
// calls it from one goroutine at a time.
func (w *Worker) deliver(data []byte) {
	now, stream := time.Now(), streamOf(data)
	own, seen := &w.boards[stream][w.spec.Self], &w.tallies[stream]
	for message := range slices.Chunk(data, cmp.Or(int(own.size.Load()), len(data), 1)) {
		if err := seen.add(message); err != nil {
			log.Fatal(err)
		}
	}
	own.at.Store(now.UnixNano())
	own.delivered.Store(int64(seen.count))
}

// Connect fails until the member has all its links.
func (w *Worker) Connect(bool, *bool) error { return w.system.connect() }

// State reads the member's counters.
func (w *Worker) State(_ bool, state *State) error {
	var usage syscall.Rusage
	err := syscall.Getrusage(syscall.RUSAGE_SELF, &usage)
	*state = w.system.state()
	state.CPU = time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
	if err != nil || w.spec.Link == nil {
		return err
	}
	if state.Sent, err = sentBytes(); err != nil {
		return err
	}
	kib, err := numberAfter("/proc/self/status", "VmRSS:", 0)
	state.Resident = kib * 1024
	return err
}

// Profile starts a CPU profile, or with no path finishes it.
func (w *Worker) Profile(path string, _ *bool) (err error) {
	if path == "" {
		pprof.StopCPUProfile()
		return w.profile.Close()
	}
	if w.profile, err = os.Create(path); err != nil {
		return err
	}
	return pprof.StartCPUProfile(w.profile)
}
