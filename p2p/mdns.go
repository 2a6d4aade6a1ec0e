package p2p

import (
	"context"
	cryptorand "crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/libp2p/zeroconf/v2"
	"go.uber.org/zap"

	"github.com/peerd/peerd/internal/core/address"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/pause"
	"github.com/peerd/peerd/internal/core/step"
)

const (
	mdnsDomain = "local."
	mdnsKey    = "addr="
	// A query gathers answers for mdnsListen. The pause between queries roughly doubles.
	// Its limit is mdnsAlonePause for a member without neighbors. For one with neighbors it
	// is mdnsJoinedPause times the number of live members, so the LAN's load does not grow.
	mdnsListen      = 500 * time.Millisecond
	mdnsAlonePause  = 8 * time.Second
	mdnsJoinedPause = 15 * time.Second
	// mdnsCheckEvery is how soon a change of interfaces or of need is noticed.
	mdnsCheckEvery = time.Second
	// Anybody on the LAN can answer, so a query leads to few dials.
	maxMDNSAnswers = 1024
	maxMDNSDials   = 4
)

var errNoLAN = errors.New("this member listens on no interface that carries multicast")

// MDNSStatus describes discovery by multicast DNS.
type MDNSStatus struct {
	// State is "" if it is off, else "searching", "answering" or "failed".
	State string
	// Err is why it failed, or why the last search led to no member.
	Err error
}

// MDNSFailed is the state of a member that can neither ask nor answer.
const MDNSFailed = "failed"

// MDNS reports on discovery by multicast DNS.
func (h *Host) MDNS() MDNSStatus {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.mdns
}

func (h *Host) setMDNS(status MDNSStatus) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if status.State == MDNSFailed && h.mdns.State != MDNSFailed {
		h.log.Warn("mDNS does not work; still trying", zap.Error(status.Err))
	}
	h.mdns = status
}

// mdnsService names a cluster to those who hold one of its tokens, and means
// nothing to others. A service name has at most 15 characters, one a letter.
func mdnsService(cluster *member.Cluster) string {
	sum := sha256.Sum256(append([]byte("peerd mdns service "), cluster.ID[:]...))
	return "_p" + hex.EncodeToString(sum[:7]) + "._udp"
}

// runMDNS answers queries until the host closes, and sends its own only while mdnsPause calls for them.
func (h *Host) runMDNS() {
	r := responder{service: mdnsService(h.config.Identity.Cluster)}
	defer r.stop()
	var asked time.Time
	var wait time.Duration
	for {
		lan := address.FindLAN(address.ParseAll(h.Listening()))
		longest := h.mdnsPause()
		if err := r.serve(lan); err != nil {
			h.setMDNS(MDNSStatus{MDNSFailed, err})
		} else if longest == 0 {
			wait = 0
			h.setMDNS(MDNSStatus{State: "answering"})
		} else if time.Since(asked) >= min(wait, longest) {
			h.setMDNS(h.searchLAN(r.service, lan))
			asked, wait = time.Now(), min(2*wait+mdnsCheckEvery/2, longest)
		}
		if pause.For(h.ctx, mdnsCheckEvery) != nil {
			return
		}
	}
}

// mdnsPause is the longest pause between queries, or 0 if none is needed. A member
// asks while it has no neighbor, while another is down, or while it has not heard of the founder:
// members that have found only each other may be cut off from the rest of the cluster.
func (h *Host) mdnsPause() time.Duration {
	h.mu.Lock()
	alone := len(h.neighbors) == 0
	h.mu.Unlock()
	view := h.view.Load()
	if alone || view == nil {
		return mdnsAlonePause
	}
	live, missing := 0, view.Lookup(h.config.Identity.Cluster.Founder) == nil
	for _, m := range view.Members {
		if m.Live {
			live++
		} else if m.Present() {
			missing = true
		}
	}
	if !missing {
		return 0
	}
	return mdnsJoinedPause * time.Duration(max(live, 1))
}

// responder answers queries with this member's addresses, under a random name.
type responder struct {
	service string
	server  *zeroconf.Server
	lan     address.LAN
}

// serve starts the responder, or starts it anew if the addresses have changed.
func (r *responder) serve(lan address.LAN) (err error) {
	sameIndex := func(a, b net.Interface) bool { return a.Index == b.Index }
	if r.server != nil && slices.Equal(r.lan.Addrs, lan.Addrs) && slices.EqualFunc(r.lan.Interfaces, lan.Interfaces, sameIndex) {
		return nil
	}
	r.stop()
	if len(lan.Addrs) == 0 {
		return errNoLAN
	}
	var ips, texts []string
	for _, a := range lan.Addrs[:min(len(lan.Addrs), maxAddrsPerHint)] {
		ips, texts = append(ips, a.Host), append(texts, mdnsKey+a.String())
	}
	name := strings.ToLower(cryptorand.Text())
	r.lan = lan
	r.server, err = zeroconf.RegisterProxy(name, r.service, mdnsDomain, int(lan.Addrs[0].Port), name, ips, texts, lan.Interfaces)
	if err != nil {
		return fmt.Errorf("cannot listen for multicast on UDP port 5353: %w", err)
	}
	return nil
}

func (r *responder) stop() {
	if r.server != nil {
		r.server.Shutdown()
		r.server = nil
	}
}

// searchLAN asks once, and joins through a few of those who answer.
func (h *Host) searchLAN(service string, lan address.LAN) MDNSStatus {
	texts, err := query(h.ctx, service, lan.Interfaces)
	if err != nil {
		return MDNSStatus{MDNSFailed, err}
	}
	addrs := newcomers(texts, lan, h.view.Load())
	if len(addrs) == 0 {
		return MDNSStatus{"searching", errors.New("nobody new answers: the others need --mdns too, and UDP port 5353 open")}
	}
	rand.Shuffle(len(addrs), func(i, j int) { addrs[i], addrs[j] = addrs[j], addrs[i] })
	failures := make([]error, min(len(addrs), maxMDNSDials))
	var dials sync.WaitGroup
	for i := range failures {
		dials.Go(func() { _, failures[i] = h.join(addrs[i], member.ID{}) })
	}
	dials.Wait()
	if slices.Contains(failures, nil) {
		return MDNSStatus{State: "searching"}
	}
	return MDNSStatus{"searching", fmt.Errorf("a member answers, but cannot be reached: %w", failures[0])}
}

// query returns the TXT strings of the answers. It asks over IPv4 and IPv6 apart,
// because zeroconf gives up on both if either is off.
func query(ctx context.Context, service string, interfaces []net.Interface) (texts []string, err error) {
	ctx, cancel := context.WithTimeout(ctx, mdnsListen)
	defer cancel()
	var failures [2]error
	var answers [2][]string
	var browsers sync.WaitGroup
	for i, family := range []zeroconf.IPType{zeroconf.IPv4, zeroconf.IPv6} {
		browsers.Go(func() { answers[i], failures[i] = browse(ctx, service, interfaces, family) })
	}
	browsers.Wait()
	if failures[0] != nil && failures[1] != nil {
		return nil, fmt.Errorf("cannot send multicast: %w", failures[0])
	}
	return slices.Concat(answers[:]...), nil
}

func browse(ctx context.Context, service string, interfaces []net.Interface, family zeroconf.IPType) (texts []string, err error) {
	entries, ended := make(chan *zeroconf.ServiceEntry), make(chan error)
	go func() {
		ended <- zeroconf.Browse(ctx, service, mdnsDomain, entries, zeroconf.SelectIfaces(interfaces), zeroconf.SelectIPTraffic(family))
	}()
	for {
		select {
		case err := <-ended:
			return texts, err
		case entry, open := <-entries:
			if !open {
				return texts, <-ended
			}
			texts = append(texts, entry.Text[:min(len(entry.Text), maxAddrsPerHint, maxMDNSAnswers-len(texts))]...)
		}
	}
}

// newcomers picks the addresses worth a dial: those on this LAN, so that an answer
// cannot send the member elsewhere, and neither its own nor a live member's.
func newcomers(texts []string, lan address.LAN, view *step.View) (addrs []string) {
	skip := map[address.Address]bool{}
	for _, a := range lan.Addrs {
		skip[a] = true
	}
	for i := 0; view != nil && i < len(view.Members); i++ {
		if m := &view.Members[i]; m.Live {
			for _, a := range address.ParseAll(m.Addrs) {
				skip[a] = true
			}
		}
	}
	for _, text := range texts {
		text, ours := strings.CutPrefix(text, mdnsKey)
		if a, err := address.Parse(text); ours && err == nil && a.Dialable() && lan.Contains(a) && !skip[a] {
			skip[a] = true
			addrs = append(addrs, a.String())
		}
	}
	return addrs
}
