package step

import "github.com/peerd/peerd/internal/core/member"

// Event is something that happens to a machine: one of the driver's, in this file, or a
// note from another machine. The set is closed, and takers.go lists it.
type Event interface{ takers() protos }

// Start is a machine's first event.
type Start struct{}

// Tick says that the machine's deadline has passed.
type Tick struct{}

// Frame is what the same machine at another member sent. The receiver may keep
// Data but not change it.
type Frame struct {
	From member.ID
	Data []byte
}

// LinkUp says that a connection to Peer opened. Peer may have restarted.
type LinkUp struct {
	Peer member.ID
	// Local says that Peer is on this host, so that frames to it cross no link.
	Local bool
}

// LinkDown says that the connection to Peer closed or could not be made, and
// that frames may have been lost. A peer can also vanish without one. Sending
// to Peer dials it again.
type LinkDown struct{ Peer member.ID }

// Found offers the overlay a member to contact: one behind a join address, one
// seen on the LAN, or one remembered but out of reach until now. It repeats
// for as long as that member stays outside this member's overlay.
type Found struct{ Peer member.ID }

// Revocation is what a refusal to admit this member offered as its reason. Anybody
// may have sent it, and the signature has not been checked.
type Revocation struct {
	Key       member.ID
	Signature [member.SignatureSize]byte
}

// CallID pairs a Call with its Reply.
type CallID uint64

// Call is a command from the local user. The machine replies once, now or later.
type Call struct {
	ID      CallID
	Command any
}

// Cancel says that nobody waits for a call any longer. What the call began may
// go on.
type Cancel struct{ ID CallID }

// Inspect is the command that every machine with a status answers with it.
type Inspect struct{}
