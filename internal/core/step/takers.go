package step

import "fmt"

// protos is a set of machines, with a bit for each Proto.
type protos uint32

// anyone takes an event that any machine may pass over. At least one, or the driver, acts on it.
const anyone = ^protos(0)

// The driver offers these to every machine, and each takes those that it needs.
func (Start) takers() protos      { return anyone }
func (Tick) takers() protos       { return anyone }
func (Frame) takers() protos      { return anyone }
func (LinkUp) takers() protos     { return anyone }
func (LinkDown) takers() protos   { return anyone }
func (Found) takers() protos      { return anyone }
func (Revocation) takers() protos { return anyone }
func (Call) takers() protos       { return anyone }
func (Cancel) takers() protos     { return anyone }

// So too the notes to Everyone.
func (*View) takers() protos      { return anyone }
func (Neighbors) takers() protos  { return anyone }
func (Replicas) takers() protos   { return anyone }
func (Recovering) takers() protos { return anyone }
func (Conflict) takers() protos   { return anyone }

// Each of these goes to one machine, which must act on it.
func (RingLinks) takers() protos    { return 1 << Overlay }
func (SendRouted) takers() protos   { return 1 << Courier }
func (Routed) takers() protos       { return 1<<Broadcast | 1<<PBFT | 1<<Agree | 1<<Probe | 1<<Query }
func (Pull) takers() protos         { return 1 << Transfer }
func (Abandon) takers() protos      { return 1 << Transfer }
func (Mend) takers() protos         { return 1 << Transfer }
func (Pulled) takers() protos       { return 1<<Broadcast | 1<<PBFT }
func (Starved) takers() protos      { return 1<<Broadcast | 1<<PBFT }
func (Gauge) takers() protos        { return 1 << Transfer }
func (Seed) takers() protos         { return 1 << Transfer }
func (PullBody) takers() protos     { return 1 << Transfer }
func (ShareBody) takers() protos    { return 1 << Transfer }
func (BodyPulled) takers() protos   { return 1<<Broadcast | 1<<PBFT }
func (BodySpread) takers() protos   { return 1<<Broadcast | 1<<PBFT }
func (Uplink) takers() protos       { return 1<<Broadcast | 1<<PBFT }
func (Fetching) takers() protos     { return 1 << Probe }
func (Window) takers() protos       { return 1 << Votes }
func (Open) takers() protos         { return 1 << Votes }
func (Cast) takers() protos         { return 1 << Votes }
func (Quorum) takers() protos       { return 1 << PBFT }
func (Equivocation) takers() protos { return 1 << Evidence }
func (Placed[G]) takers() protos    { return 1 << Ledger }
func (Locate[P]) takers() protos    { return 1 << Overlay }
func (Located[G]) takers() protos   { return 1 << Ledger }
func (Synced[T]) takers() protos    { return 1<<Broadcast | 1<<PBFT }

// Takes reports whether event may be told to p. Everyone takes only what any machine may pass over.
func (p Proto) Takes(event Event) bool { return event.takers()&(1<<p) != 0 }

// Check reports a note that its receiver would drop. That is a bug in the teller: the
// simulator fails on it, and the daemon logs it.
func (n Note) Check() error {
	if send, ok := n.Event.(SendRouted); ok && n.To == Courier {
		n = Note{To: send.Proto, Event: Routed{}}
	}
	if !n.To.Takes(n.Event) {
		return fmt.Errorf("a %T was told to %s, which does not take it: see takers.go in package step", n.Event, n.To)
	}
	return nil
}
