package generals

import "strings"

// everyone as the commander runs OM(f) for each replica at once, which is
// interactive consistency.
const everyone = -1

// oral is OM(f), from "The Byzantine Generals Problem", unrolled into rounds.
//
// A chain is a string of distinct replicas, a byte each. Under the chain 0,2,3
// stands what 3 said that 2 said that the commander 0 said. In round r a replica
// repeats what it has under each chain of r-1 others.
type oral struct {
	replicas, faults, self, commander int
	// said holds this replica's own value under the empty chain.
	said map[string]string
}

func newOral(replicas, faults, self, commander int, value string) *oral {
	return &oral{replicas, faults, self, commander, map[string]string{"": value}}
}

func extend(chain string, replica int) string { return chain + string([]byte{byte(replica)}) }

// mayExtend reports whether a replica can be next in a chain.
func (o *oral) mayExtend(chain string, replica int) bool {
	if chain == "" {
		return o.commander == everyone || o.commander == replica
	}
	return strings.IndexByte(chain, byte(replica)) < 0
}

// chains lists in order the chains that a replica reports on in a round.
func (o *oral) chains(round, sender int) (chains []string) {
	var grow func(chain string)
	grow = func(chain string) {
		if len(chain) == round-1 {
			if o.mayExtend(chain, sender) {
				chains = append(chains, chain)
			}
			return
		}
		for next := range o.replicas {
			if next != sender && o.mayExtend(chain, next) {
				grow(extend(chain, next))
			}
		}
	}
	grow("")
	return chains
}

func (o *oral) report(round int) (values []string) {
	for _, chain := range o.chains(round, o.self) {
		values = append(values, o.said[chain])
	}
	return values
}

func (o *oral) size(round int) int { return reportSize(o.commander == everyone, o.replicas, round) }

func (o *oral) hear(round, from int, values []string) {
	for i, chain := range o.chains(round, from) {
		if i < len(values) {
			o.said[extend(chain, from)] = values[i]
		}
	}
}

func (o *oral) decide() (string, []string) {
	if o.commander != everyone {
		return o.resolve(extend("", o.commander)), nil
	}
	vector := make([]string, o.replicas)
	for commander := range vector {
		vector[commander] = o.resolve(extend("", commander))
	}
	return majority(vector), vector
}

// resolve is what this replica concludes that the chain's last replica said: the
// majority of what everyone else heard from it. It needs no help with its own words.
func (o *oral) resolve(chain string) string {
	if len(chain) > o.faults || int(chain[len(chain)-1]) == o.self {
		return o.said[chain]
	}
	var heard []string
	for next := range o.replicas {
		if o.mayExtend(chain, next) {
			heard = append(heard, o.resolve(extend(chain, next)))
		}
	}
	return majority(heard)
}

// majority is the most frequent value, or none on a tie. None is counted like
// any value: otherwise one traitor could outvote all who heard nothing.
func majority(values []string) (winner string) {
	votes, most := map[string]int{}, 0
	for _, value := range values {
		switch votes[value]++; {
		case votes[value] > most:
			winner, most = value, votes[value]
		case votes[value] == most:
			winner = ""
		}
	}
	return winner
}

// reportSize counts the chains in a report, up to just past the limit.
func reportSize(allCommand bool, replicas, round int) int {
	size := 1
	for length := 1; length < round && size <= maxReportValues; length++ {
		if allCommand || length > 1 {
			size *= replicas - length
		}
	}
	return size
}

// affordable is the greatest f at which the last round's reports are within the limit.
func affordable(algorithm Algorithm, replicas int) int {
	faults := 0
	for faults < replicas && reportSize(algorithm == Consistency, replicas, faults+2) <= maxReportValues {
		faults++
	}
	return faults
}
