package main

import (
	"fmt"
	"io"
	"log"
	"net/rpc"
	"os"
	"path/filepath"
	"runtime"
	"runtime/pprof"
	"slices"
	"syscall"
	"time"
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

	// Ordered is for peerd.
	Ordered bool
	// Ports, Secret and Mesh are for the rivals. Keys are derived from Secret.
	Ports  []int
	Secret string
	Mesh   int
}

// State is what a worker has to say about itself.
type State struct {
	CPU       time.Duration
	VoteBytes uint64
	Primary   bool
}

// Worker is a process that runs one member. The harness calls its methods over
// a pipe, which the interface's counters do not see.
type Worker struct {
	spec    Spec
	system  system
	board   board
	author  *author
	tally   tally
	profile *os.File
}

// pipes joins the two directions between the harness and a worker.
type pipes struct {
	io.Reader
	io.WriteCloser
}

// serveWorker returns when the harness has gone.
func serveWorker() {
	control := pipes{os.Stdin, os.Stdout}
	os.Stdout = os.Stderr // in case a library prints
	if err := rpc.Register(&Worker{author: newAuthor()}); err != nil {
		log.Fatal(err)
	}
	rpc.ServeConn(control)
}

// Start makes the member listen.
func (w *Worker) Start(spec Spec, _ *bool) (err error) {
	log.SetPrefix(fmt.Sprintf("%s %d: ", spec.System, spec.Self))
	w.spec = spec
	runtime.GOMAXPROCS(spec.Tuning["procs"])
	if w.board, err = openBoard(filepath.Join(spec.Dir, "board"), spec.Members); err != nil {
		return err
	}
	start := map[string]func(Spec, func([]byte)) (system, error){
		peerd: startPeerd, gossipSub: startGossipSub, cometBFT: startCometBFT,
	}[spec.System]
	w.system, err = start(spec, w.deliver)
	return err
}

// deliver consumes a message, or a batch that the application made. A system
// calls it from one goroutine at a time.
func (w *Worker) deliver(data []byte) {
	now, own := time.Now(), &w.board[w.spec.Self]
	for message := range slices.Chunk(data, int(own.size.Load())) {
		if err := w.tally.add(message); err != nil {
			log.Fatal(err)
		}
	}
	own.at.Store(now.UnixNano())
	own.delivered.Store(int64(w.tally.count))
}

// Connect fails until the member has all its links.
func (w *Worker) Connect(bool, *bool) error { return w.system.connect() }

// State reads the member's counters.
func (w *Worker) State(_ bool, state *State) error {
	var usage syscall.Rusage
	err := syscall.Getrusage(syscall.RUSAGE_SELF, &usage)
	*state = w.system.state()
	state.CPU = time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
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
