// Package contact bounds the addresses that overlay messages carry.
package contact

import (
	"slices"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire/memberpb"
)

// Limits on one contact.
const (
	MaxAddrs     = 8
	MaxAddrBytes = 300
)

// Own is this member's contact, with as many addresses as the limits allow.
func Own(env step.Env) *memberpb.Contact {
	addrs := slices.DeleteFunc(slices.Clone(env.Addrs()), tooLong)
	return &memberpb.Contact{Id: env.Self[:], Addrs: addrs[:min(len(addrs), MaxAddrs)]}
}

// Check returns whom a peer's contact names, and whether it is within the limits.
func Check(c *memberpb.Contact) (member.ID, bool) {
	id, ok := member.IDFrom(c.GetId())
	return id, ok && len(c.Addrs) <= MaxAddrs && !slices.ContainsFunc(c.Addrs, tooLong)
}

func tooLong(addr string) bool { return len(addr) > MaxAddrBytes }
