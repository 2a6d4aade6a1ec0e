package votes

// The limits that tests check.
const (
	MaxPerLink  = maxPerLink
	MaxPerVoter = maxPerVoter
	KeptSeqs    = keptSeqs
	Timeout     = minTimeout
)

// Generations is how many generations the machine holds.
func (m *Machine) Generations() int { return len(m.byKey) }
