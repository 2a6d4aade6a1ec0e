package ledger

import (
	"errors"
	"fmt"

	"github.com/peerd/peerd/internal/core/member"
)

// DoubleSpend checks that two entries are different transfers which their payer signed for
// one number in one run. It returns the payer, and the account and number as "NAME#NUMBER".
//
// No honest member does that. One that has lost its disk may sign a number again, but it is
// in another run then.
func DoubleSpend(c *member.Cluster, first, second []byte) (payer member.ID, place string, err error) {
	a, b := verifySigned(c, first), verifySigned(c, second)
	switch {
	case a == nil || b == nil || a.transfer == nil || b.transfer == nil:
		return payer, "", errors.New("one of the two is not a transfer that its payer signed")
	case a.author != b.author || a.opening.Account != b.opening.Account || a.order != b.order:
		return payer, "", errors.New("the transfers are not for one number of one account")
	case a.transfer.Run == 0 || a.transfer.Run != b.transfer.Run || a.sameBody(b):
		return payer, "", errors.New("the transfers are the same, or from different runs")
	}
	return a.author, fmt.Sprintf("%s#%d", a.opening.Account, a.order), nil
}
