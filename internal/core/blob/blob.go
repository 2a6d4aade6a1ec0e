// Package blob follows a large payload from its announcement to its delivery.
//
// A payload above payload.MaxInlineBytes travels as a manifest of its chunks' hashes, and
// its bytes lie in a file, the blob. At the source the blob is the user's upload. Elsewhere
// the Transfer machine fetches it:
//
//	Announced ──Pull──▶ Pulling ──Arrived──▶ Whole ──Keep──▶ Kept
//	    └────────────────Adopt────────────────▲
//
// A step.Delivery then hands a Whole or Kept blob to the log. Which payloads are worth
// pulling, and for how long, is for each protocol to say.
package blob

import (
	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/step"
)

// Stage is how far a payload has got at this member.
type Stage uint8

// The stages, in order.
const (
	Announced Stage = iota // only the manifest is here
	Pulling                // Transfer is fetching the chunks
	Whole                  // the blob is here, but would not outlive a restart
	Kept                   // the blob is durable
)

// Pending is a large payload that is not delivered yet.
type Pending struct {
	Name     step.Blob
	Manifest *payload.Manifest
	Stage    Stage
}

// Adopt makes this member's own upload the blob.
func (p *Pending) Adopt(upload step.Blob, out *step.Output) {
	out.ChangeBlob(step.BlobChange{Op: step.BlobRename, Blob: upload, To: p.Name})
	out.Early.Tell(step.Transfer, step.Seed{Blob: p.Name, Manifest: p.Manifest})
	p.Stage = Whole
}

// Pull has Transfer fetch the blob. ask says all but which blob that is.
func (p *Pending) Pull(ask step.Pull, effects *step.Effects) {
	ask.Blob, ask.Manifest = p.Name, p.Manifest
	effects.Tell(step.Transfer, ask)
	p.Stage = Pulling
}

// Arrived follows step.Pulled.
func (p *Pending) Arrived() { p.Stage = max(p.Stage, Whole) }

// Here reports whether the payload can be delivered.
func (p *Pending) Here() bool { return p.Stage >= Whole }

// Keep makes a whole blob durable, with the step's writes.
func (p *Pending) Keep(out *step.Output) {
	out.ChangeBlob(step.BlobChange{Op: step.BlobKeep, Blob: p.Name})
	p.Stage = Kept
}

// Abandon has Transfer stop, and remove what is here. It must go by the same effects as
// Pull, or it could overtake that, or end a later pull of the same blob.
func (p *Pending) Abandon(effects *step.Effects) {
	if p.Stage != Announced {
		effects.Tell(step.Transfer, step.Abandon{Blob: p.Name})
	}
}

// OnDisk reports whether a blob is there. It takes its name only once it is whole.
func OnDisk(store step.Store, name step.Blob, manifest *payload.Manifest) bool {
	return len(store.ReadBlob(name, manifest.Size-1, 1)) > 0
}
