package node

import (
	"github.com/peerd/peerd/client"
	"github.com/peerd/peerd/internal/daemon/home"
	"github.com/peerd/peerd/internal/daemon/store"
)

// The requests and results. Package client defines and describes them.
//
//nolint:revive // each has its comment there
type (
	Accepted       = client.Accepted
	Account        = client.Account
	Agreement      = client.Agreement
	Answer         = client.Answer
	Conflict       = client.Conflict
	Decision       = client.Decision
	Finding        = client.Finding
	Gap            = client.Gap
	Guarantee      = client.Guarantee
	HandlerStatus  = client.HandlerStatus
	Invitation     = client.Invitation
	LogQuery       = client.LogQuery
	LogStatus      = client.LogStatus
	Lookup         = client.Lookup
	Member         = client.Member
	MemberProgress = client.MemberProgress
	Message        = client.Message
	Opening        = client.Opening
	Options        = client.Options
	PBFTStatus     = client.PBFTStatus
	Progress       = client.Progress
	Query          = client.Query
	Receipts       = client.Receipts
	Record         = client.Record
	Revocation     = client.Revocation
	Routes         = client.Routes
	Status         = client.Status
	TagChange      = client.TagChange
	Topology       = client.Topology
	Transfer       = client.Transfer
	Watch          = client.Watch
)

// The guarantees, weakest first.
const (
	Signed   = client.Signed
	Reliable = client.Reliable
	Ordered  = client.Ordered
)

// The states of a Member.
const (
	Alive   = client.Alive
	Down    = client.Down
	Left    = client.Left
	Revoked = client.Revoked
)

// The levels of a Finding.
const (
	Fine    = client.Fine
	Warning = client.Warning
	Problem = client.Problem
)

// The kinds of error that a Node's methods return, for errors.Is. Package client describes
// those that it shares.
var (
	ErrInvalid  = client.ErrInvalid
	ErrTooLarge = client.ErrTooLarge
	ErrNotFound = client.ErrNotFound
	ErrDenied   = client.ErrDenied
	ErrTimeout  = client.ErrTimeout
	ErrStopped  = client.ErrStopped
	// ErrNoCluster marks a home with no member in it, and no token to make one.
	ErrNoCluster = home.ErrNoMember
	// ErrDamaged marks the Err of a node that stopped because it found its data
	// damaged. Close it and Start it again, and it heals from its neighbors.
	ErrDamaged = store.ErrDamaged
)

// MaxPayload is the size of the largest message, in bytes.
const MaxPayload = client.MaxPayload

// CheckSize refuses a payload of more than MaxPayload bytes, before it is read.
func CheckSize(size int64) error { return client.CheckSize(size) }
