package ledger

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	pb "github.com/peerd/peerd/internal/core/wire/ledgerpb"
)

// Limits on what users can store.
const (
	// MaxNameBytes bounds a record's key and an account's name.
	MaxNameBytes  = 256
	MaxValueBytes = 4 << 10
	// MaxRecords is how many of one owner's records a holder keeps.
	MaxRecords = 4096
	// MaxAccounts is how many accounts a holder keeps.
	MaxAccounts = 65536
	// MaxCounterparts is how many accounts one can pay, and be paid by.
	MaxCounterparts = 128
	// MaxAmount bounds an opening credit and a transfer.
	MaxAmount = 1_000_000_000_000
	// MaxSpent bounds all that an account ever pays, so that no sum overflows.
	MaxSpent = 1 << 54

	// Timeout is how long a command is retried before it fails with ErrUnavailable.
	Timeout = 25 * time.Second
)

// A command's error wraps one of these.
var (
	ErrInvalid   = errors.New("invalid")
	ErrNotFound  = errors.New("not found")
	ErrNotOwner  = errors.New("owned by another member")
	ErrConflict  = errors.New("already used")
	ErrOverdraft = errors.New("not enough credit")
	ErrLimit     = errors.New("limit reached")
	// ErrUnavailable leaves open whether a write took effect, or still will.
	ErrUnavailable = errors.New("too few holders answered")
	// ErrNoQuorum is the ErrUnavailable of a write that the replicas have not certified.
	ErrNoQuorum error = noQuorumError{}
)

type noQuorumError struct{}

func (noQuorumError) Error() string { return "too few replicas voted" }
func (noQuorumError) Unwrap() error { return ErrUnavailable }

// Put is the command to write a record. The reply is the Record.
type Put struct {
	Key   string
	Value []byte
}

// Get is the command to read a record. The reply is the Record.
type Get struct{ Key string }

// Record is a value, and the member that first wrote its key.
type Record struct {
	Key     string
	Value   []byte
	Owner   member.ID
	Version uint64
}

// Open is the command to open an account; see NewOpenWithFloor. Repeating it is harmless.
// The reply is the Account.
type Open struct{ opening []byte }

// NewOpenWithFloor issues credit, on the authority's word, to a new account from which
// only owner can pay. See Floor for floor.
func NewOpenWithFloor(c *member.Cluster, authority member.Key, account string, owner member.ID, credit, floor uint64) (Open, error) {
	if err := checkName("an account's name", account); err != nil {
		return Open{}, err
	}
	if credit > MaxAmount {
		return Open{}, fmt.Errorf("%w credit: the most is %d", ErrInvalid, uint64(MaxAmount))
	}
	body := wire.Encode(&pb.Body{Kind: &pb.Body_Opening{Opening: &pb.Opening{Account: account, Owner: owner[:], Credit: credit, Floor: floor}}})
	return Open{wire.Encode(&pb.Entry{Body: body, Signature: authority.Sign(c, kindEntry, body)})}, nil
}

// Floor returns the floor for a new account: the least grade of certificate that its transfers
// need, which is one more than the current epoch. So only the current replicas and later ones can
// certify them. It is zero, which allows witnesses too, if the owner or too many replicas have not
// upgraded.
func Floor(view *step.View, replicas step.Replicas, owner member.ID) uint64 {
	old, _, spare := legacyReplicas(view, replicas)
	if known := view.Lookup(owner); old > spare || known != nil && known.Legacy {
		return 0
	}
	return uint64(len(replicas.Sets))
}

// Balance is the command to read an account. The reply is the Account.
type Balance struct{ Account string }

// Account is the state of an account.
type Account struct {
	Name    string
	Owner   member.ID
	Balance uint64
	// Transfers is the number of its last payment.
	Transfers uint64
}

// Transfer is the command to pay from an account that this member owns. The
// reply is the Transfer, with its Number.
type Transfer struct {
	From, To string
	Amount   uint64
	// Number is the payment's place among From's, from 1. Zero takes the next.
	// With a number, repeating the command never pays twice.
	Number uint64
}

func checkName(what, name string) error {
	if name == "" || len(name) > MaxNameBytes || !utf8.ValidString(name) || strings.ContainsFunc(name, unicode.IsControl) {
		return fmt.Errorf("%w name: %s is 1 to %d bytes of UTF-8, with no control characters", ErrInvalid, what, MaxNameBytes)
	}
	return nil
}

// CheckKey says why key cannot name a record, if it cannot.
func CheckKey(key string) error { return checkName("a key", key) }

func (p Put) check() error {
	if len(p.Value) > MaxValueBytes {
		return fmt.Errorf("%w value: the most is %d bytes", ErrInvalid, MaxValueBytes)
	}
	return CheckKey(p.Key)
}

func (t Transfer) check() error {
	switch {
	case t.Amount == 0 || t.Amount > MaxAmount:
		return fmt.Errorf("%w amount: it must be between 1 and %d", ErrInvalid, uint64(MaxAmount))
	case t.From == t.To:
		return fmt.Errorf("%w transfer: an account cannot pay itself", ErrInvalid)
	}
	return cmp.Or(checkName("an account's name", t.From), checkName("an account's name", t.To))
}

// NewOpen is NewOpenWithFloor with a floor of zero, which lets witnesses certify the account's transfers.
//
// Deprecated: use NewOpenWithFloor.
func NewOpen(c *member.Cluster, authority member.Key, account string, owner member.ID, credit uint64) (Open, error) {
	return NewOpenWithFloor(c, authority, account, owner, credit, 0)
}

// Patience is another name for Timeout.
//
// Deprecated: Use Timeout.
const Patience = Timeout
