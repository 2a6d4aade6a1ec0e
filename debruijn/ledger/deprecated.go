package ledger

import "github.com/peerd/peerd/internal/core/member"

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
