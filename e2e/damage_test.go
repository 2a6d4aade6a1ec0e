package e2e

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/peerd/peerd/api"
	"github.com/peerd/peerd/internal/core/pause"
	"github.com/peerd/peerd/node"
)

// damage is one thing done to one replica's data.
type damage struct {
	// harm is "flip", "truncate" or "delete", and files a pattern under data.
	harm, files string
	running     bool
}

func TestDamagedReplicasHeal(t *testing.T) {
	newDamageRun(t).inflict(
		damage{"flip", "db/MANIFEST-*", false},
		damage{"flip", "payloads/*", true},
		damage{"truncate", "db/*.log", false},
		damage{"delete", "db/*.blob", true},
	)
}

func TestEveryDamageHeals(t *testing.T) {
	long(t)
	for _, harm := range []string{"flip", "truncate", "delete"} {
		kinds := []string{"db/*.sst", "db/*.blob", "db/*.log", "db/MANIFEST-*", "db/OPTIONS-*", "payloads/*"}
		if harm == "delete" {
			kinds = append(kinds, "db/marker.manifest.*", "db/marker.format-version.*", "db", "payloads", ".")
		}
		for _, running := range []bool{false, true} {
			t.Run(fmt.Sprint(harm, ",running=", running), func(t *testing.T) {
				r := newDamageRun(t)
				for _, i := range r.rng.Perm(len(kinds)) {
					r.inflict(damage{harm, kinds[i], running})
				}
			})
		}
	}
}

// damageRun is four replicas, and all that has been sent through them.
type damageRun struct {
	*cluster
	rng    *rand.Rand
	victim int

	mu sync.Mutex
	// sent says for the hash of each payload whether it was acknowledged.
	sent map[string]bool
}

// newDamageRun takes its seed from PEERD_SEED, or else 1.
func newDamageRun(t *testing.T) *damageRun {
	seed, err := strconv.ParseUint(os.Getenv("PEERD_SEED"), 10, 64)
	if err != nil {
		seed = 1
	}
	r := &damageRun{cluster: up(t, "--nodes", "4"), rng: rand.New(rand.NewPCG(seed, 0)), sent: map[string]bool{}}
	r.load(r.Names)()
	r.awaitAgreement()
	return r
}

// inflict damages the replicas in turn, each once the one before has healed.
func (r *damageRun) inflict(damages ...damage) {
	for _, d := range damages {
		began, name := time.Now(), r.Names[r.victim%len(r.Names)]
		r.victim++
		if strings.HasSuffix(d.files, ".sst") || strings.HasSuffix(d.files, ".blob") {
			r.manage("stop", name) // a start turns the write-ahead log into those
			r.manage("start", name)
		}
		logged := len(r.daemonLog(name))
		named := r.underLoad(name, d)
		eventually(r.t, func() error {
			_, _ = r.deliveries(name) // a reader may come across it before the scrubber does
			if log := r.daemonLog(name)[logged:]; !strings.Contains(log, named) {
				return fmt.Errorf("%+v: %s has not named %s:\n%s", d, name, named, log)
			}
			return nil
		})
		r.awaitAgreement()
		r.load([]string{name})()
		r.awaitAgreement()
		r.t.Logf("%+v at %s: healed in %v; %d messages so far", d, name, time.Since(began).Round(time.Millisecond), len(r.sent))
	}
}

// underLoad does the damage while the others broadcast. It returns the path that
// the member must name, which is empty if the damage need not matter.
func (r *damageRun) underLoad(name string, d damage) (named string) {
	path := r.pick(name, d.files) // a payload from before the load is a delivered one
	defer r.load(r.except(name))()
	if !d.running {
		r.manage("stop", "--kill", name)
	}
	if strings.HasPrefix(d.files, "db/") {
		path = r.pick(name, d.files)
	}
	r.spoil(path, d.harm)
	log, options := strings.HasSuffix(path, ".log"), strings.Contains(d.files, "OPTIONS")
	if d.running && (log || options) { // only a start reads these
		r.manage("stop", "--kill", name)
	}
	newest, _ := filepath.Glob(filepath.Join(filepath.Dir(path), "*.log"))
	if !d.running || log || options {
		r.manage("start", name)
	}
	switch {
	case options, log && slices.Max(append(newest, path)) != path: // a flush may have cured it
		return ""
	case log, strings.HasPrefix(d.files, "db/MANIFEST"), strings.HasPrefix(d.files, "db/marker"):
		return filepath.Dir(path) // what these lose can show in any file of the database
	case d.files == ".":
		return filepath.Join(path, "db")
	}
	return path
}

// pick chooses among the files that match. Only the newest log or MANIFEST is surely in use.
func (r *damageRun) pick(name, files string) string {
	paths, _ := filepath.Glob(filepath.Join(r.Home(name), "data", files))
	switch {
	case len(paths) == 0:
		r.t.Fatalf("%s has no file %s", name, files)
	case strings.HasSuffix(files, ".log") || strings.Contains(files, "MANIFEST"):
		return slices.Max(paths)
	}
	return paths[r.rng.IntN(len(paths))]
}

func (r *damageRun) spoil(path, harm string) {
	if harm == "delete" {
		eventually(r.t, func() error { return os.RemoveAll(path) }) // the member may be adding files
		return
	}
	content, err := os.ReadFile(path)
	check(r.t, err)
	at := r.rng.IntN(len(content))
	if strings.HasSuffix(path, ".log") { // its end is unused, or not durable yet
		at %= 1024
	}
	if harm == "truncate" {
		check(r.t, os.Truncate(path, int64(at)))
		return
	}
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	check(r.t, err)
	_, err = file.WriteAt([]byte{content[at] ^ 1<<r.rng.IntN(8)}, int64(at))
	check(r.t, errors.Join(err, file.Close()))
}

func (r *damageRun) daemonLog(name string) string {
	log, err := os.ReadFile(filepath.Join(r.Home(name), "peerd.log"))
	check(r.t, err)
	return string(log)
}

// load broadcasts from the given members under each guarantee until stop is called.
// It returns once each guarantee has had a payload of every size acknowledged.
func (r *damageRun) load(sources []string) (stop func()) {
	sizes := []int{100, 5 << 10, 150 << 10}
	ctx, cancel := context.WithCancel(r.t.Context())
	var senders, begun sync.WaitGroup
	for _, g := range []node.Guarantee{node.Signed, node.Reliable, node.Ordered} {
		random := rand.NewChaCha8(sha256.Sum256(fmt.Append(nil, r.rng.Uint64())))
		send := func(i, size int) error {
			data := make([]byte, size)
			_, _ = random.Read(data)
			return r.send(sources[i%len(sources)], g, data)
		}
		begun.Add(1)
		senders.Go(func() {
			for i, size := range sizes {
				if err := send(i, size); err != nil {
					r.t.Errorf("with every replica sound, a %s broadcast fails: %v", g, err)
				}
			}
			begun.Done()
			for i := 0; pause.For(ctx, 50*time.Millisecond) == nil; i++ {
				if err := send(i, sizes[i%len(sizes)]); err != nil {
					r.t.Errorf("with one replica damaged, a %s broadcast fails: %v", g, err)
				}
			}
		})
	}
	begun.Wait()
	return func() {
		cancel()
		senders.Wait()
	}
}

func (r *damageRun) send(source string, g node.Guarantee, data []byte) error {
	options := api.BroadcastOptions{Options: node.Options{Guarantee: g}, Timeout: patience}
	_, err := r.client(source).Broadcast(context.Background(), options, bytes.NewReader(data))
	r.mu.Lock()
	defer r.mu.Unlock()
	r.sent[fmt.Sprintf("%x", sha256.Sum256(data))] = err == nil
	return err
}

// deliveries returns each hash in a member's log with its position, if it is ordered.
// No load may run.
func (r *damageRun) deliveries(name string) (map[string]uint64, error) {
	positions := map[string]uint64{}
	for entry, err := range r.client(name).Log(context.Background(), node.LogQuery{}) {
		if err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
		_, sent := r.sent[entry.SHA256]
		if _, twice := positions[entry.SHA256]; twice || !sent {
			r.t.Fatalf("%s has a gap, a repeat or what nobody sent: %s at cursor %d, gap %+v", name, entry.ID, entry.Cursor, entry.Gap)
		}
		positions[entry.SHA256] = entry.Position
	}
	return positions, nil
}

// awaitAgreement waits until every member has all that was acknowledged, in one order.
func (r *damageRun) awaitAgreement() {
	order := map[string]uint64{}
	for _, name := range r.Names {
		eventually(r.t, func() error {
			positions, err := r.deliveries(name)
			if err != nil {
				return err
			}
			for hash, acknowledged := range r.sent {
				position, delivered := positions[hash]
				if acknowledged && !delivered {
					return fmt.Errorf("%s has %d of %d messages", name, len(positions), len(r.sent))
				} else if agreed, known := order[hash]; delivered && known && agreed != position {
					r.t.Fatalf("%s has at position %d what another has at %d", name, position, agreed)
				} else if delivered {
					order[hash] = position
				}
			}
			return nil
		})
	}
}
