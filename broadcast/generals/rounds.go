package generals

import (
	"bytes"
	"log/slog"
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire/generalspb"
)

const (
	// maxReportValues is where OM(f) is refused. It keeps a report in one routed message
	// even if every value has the greatest length.
	maxReportValues = 1000
	maxMessageBytes = (maxReportValues + 1) * (MaxValueBytes + 3)
)

// protocol is an algorithm in the synchronous model. In every round, from 1,
// each replica sends one report to all, and hears those that are on time.
type protocol interface {
	report(round int) []string
	// size is the most values that a replica can report in a round.
	size(round int) int
	hear(round, from int, values []string)
	decide() (decision string, vector []string)
}

func fits(values []string) bool {
	return !slices.ContainsFunc(values, func(value string) bool { return len(value) > MaxValueBytes })
}

func (m *Machine) begin(now time.Duration, in *instance, out *step.Output) {
	t, n := in.own().terms, len(in.replicas)
	if in.missed = len(in.calls) == 0; in.missed {
		in.value = ""
	}
	switch in.algorithm {
	case FloodSet:
		in.protocol = newFloodSet(n, in.value)
	case Generals:
		in.protocol = newOral(n, t.faults, in.self, t.commander, in.value)
	case Consistency:
		in.protocol = newOral(n, t.faults, in.self, everyone, in.value)
	}
	for i, p := range in.peers {
		if p.terms != t {
			in.peers[i] = peer{terms: t}
		}
	}
	m.archive.enroll(in.name, out)
	m.archive.save(in.name, &generalspb.Record{}, out)
	in.began = now
	in.nextRound(out)
	m.advance(in, out)
}

func (in *instance) nextRound(out *step.Output) {
	in.round++
	report := &generalspb.Report{Round: uint32(in.round), Values: in.protocol.report(in.round)}
	in.own().keep(in.round, report.Values)
	in.tellOthers(&generalspb.Routed{Body: &generalspb.Routed_Report{Report: report}}, out)
}

func (p *peer) keep(round int, values []string) {
	if p.reports == nil {
		p.reports = map[int][]string{}
	}
	p.reports[round] = values
}

func (p *peer) reported(round int) bool {
	_, ok := p.reports[round]
	return ok
}

func (m *Machine) hearReport(in *instance, from int, report *generalspb.Report, out *step.Output) {
	p, round := &in.peers[from], int(report.Round)
	if round < 1 || round > p.terms.faults+1 || p.reported(round) || !fits(report.Values) {
		return
	}
	switch {
	case !in.running():
		// The sender began a little earlier. No first report has two values.
		if round == 1 && len(report.Values) <= 1 {
			p.keep(round, report.Values)
		}
	case round < in.round:
		p.late = true
	case len(report.Values) <= in.protocol.size(round):
		p.keep(round, report.Values)
		m.advance(in, out)
	}
}

// advance ends each round in which everyone has been heard. Later rounds keep
// their deadlines, so a replica that is ahead gives up on nobody early.
func (m *Machine) advance(in *instance, out *step.Output) {
	for !in.closed && !slices.ContainsFunc(in.peers, func(p peer) bool { return !p.reported(in.round) }) {
		m.endRound(in, out)
	}
}

func (m *Machine) timeOut(now time.Duration, in *instance, out *step.Output) {
	if own := in.own(); now > in.deadline()+own.terms.round/3 {
		own.late = true
	}
	m.endRound(in, out)
	m.advance(in, out)
}

func (m *Machine) endRound(in *instance, out *step.Output) {
	for i := range in.peers {
		if p := &in.peers[i]; p.reported(in.round) {
			in.protocol.hear(in.round, i, p.reports[in.round])
		} else {
			p.silent = true
		}
	}
	faults := in.own().terms.faults
	if in.round <= faults {
		in.nextRound(out)
		return
	}
	outcome := &generalspb.Outcome{Replicas: member.RawIDs(in.replicas), Faults: uint32(faults)}
	outcome.Decision, outcome.Vector = in.protocol.decide()
	m.close(in, &generalspb.Record{
		Outcome: outcome, Missed: in.missed,
		Silent: member.RawIDs(in.where(func(p peer) bool { return p.silent })),
		Late:   member.RawIDs(in.where(func(p peer) bool { return p.late })),
	}, out)
}

func (m *Machine) close(in *instance, record *generalspb.Record, out *step.Output) {
	in.closed = true
	m.archive.save(in.name, record, out)
	result := resultOf(record)
	for _, id := range in.calls {
		out.Reply(id, result)
	}
	if result.Broken() {
		out.Log(slog.LevelWarn, "an agreement's assumptions broke, so the replicas may have decided differently",
			"instance", in.id, "silent", m.names(result.Silent), "late", m.names(result.Late))
	}
}

// noteLate records a report that came after the decision.
func (m *Machine) noteLate(name name, record *generalspb.Record, from member.ID, out *step.Output) {
	isSender := func(id []byte) bool { return bytes.Equal(id, from[:]) }
	if slices.ContainsFunc(record.Silent, isSender) && !slices.ContainsFunc(record.Late, isSender) {
		record.Late = append(record.Late, from[:])
		m.archive.save(name, record, out)
		out.Log(slog.LevelWarn, "a message came after its agreement was decided: the rounds may be too short",
			"instance", name.id, "from", from)
	}
}
