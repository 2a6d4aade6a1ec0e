package misbehave

import (
	"bytes"
	"cmp"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"

	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/payloadpb"
)

// forger changes one field of a message to a value that is nearly right, and signs the
// result again. It walks the protobuf schema, so it needs no word about a new protocol
// or field, but for how a new signature is made: see resign.
type forger struct {
	*agent
	// seen holds, for each field, a value that it has had. One message's value in
	// another's place passes most checks.
	seen map[protoreflect.FullName]protoreflect.Value
}

// change is one alteration under way.
type change struct {
	// path picks the field. For the same seed and message it picks the same.
	path *rand.Rand
	// fresh asks for a value that has not been used, and not for a near one.
	fresh bool
}

func newForger(a *agent) forger {
	return forger{a, map[protoreflect.FullName]protoreflect.Value{}}
}

// alter returns m with the field that the seed picks changed a little.
func (f forger) alter(m message, seed uint64) message {
	return f.forge(m, change{path: rand.New(rand.NewPCG(seed, 0))})
}

// vary returns m with a new value in the field that the seed picks.
func (f forger) vary(m message, seed uint64) message {
	return f.forge(m, change{path: rand.New(rand.NewPCG(seed, 0)), fresh: true})
}

func (f forger) forge(m message, c change) message {
	if forged, ok := f.changeEncoded(schemaOf(f.env.Cluster, f.proto, m.isRouted), m.data, c); ok {
		m.data = forged
	} else {
		m.data = flipped(m.data)
	}
	return m
}

// schemaOf returns the type of a machine's frames or routed messages, or nil. It is Frame or
// Routed in the package that is named after the machine.
func schemaOf(c *member.Cluster, p step.Proto, isRouted bool) protoreflect.MessageType {
	machine := p.String()
	if p == step.Overlay {
		machine = c.Overlay
	}
	name := "peerd." + machine + ".v1.Frame"
	if isRouted {
		name = "peerd." + machine + ".v1.Routed"
	}
	name = cmp.Or(otherNames[name], name)
	schema, _ := protoregistry.GlobalTypes.FindMessageByName(protoreflect.FullName(name))
	return schema
}

var otherNames = map[string]string{
	"peerd.evidence.v1.Frame":  "peerd.broadcast.v1.EvidenceFrame",
	"peerd.agree.v1.Routed":    "peerd.generals.v1.Routed",
	"peerd.ledger.v1.Entries":  "peerd.ledger.v1.Entry",
	"peerd.ledger.v1.Opening":  "peerd.ledger.v1.Entry",
	"peerd.debruijn.v1.Groups": "peerd.debruijn.v1.Group",
}

// encodedIn returns the type that a bytes field holds in encoded form, or nil. It is the
// one of the same package that is named after the field, as Header is after header.
func encodedIn(field protoreflect.FieldDescriptor) protoreflect.MessageType {
	name := string(field.Name())
	full := field.ParentFile().Package().Append(protoreflect.Name(strings.ToUpper(name[:1]) + name[1:]))
	if other, ok := otherNames[string(full)]; ok {
		full = protoreflect.FullName(other)
	}
	schema, err := protoregistry.GlobalTypes.FindMessageByName(full)
	if err != nil && (name == "body" || name == "bodies") {
		return (&payloadpb.Body{}).ProtoReflect().Type()
	}
	return schema
}

func (f forger) changeEncoded(schema protoreflect.MessageType, data []byte, c change) ([]byte, bool) {
	if schema == nil {
		return nil, false
	}
	m := schema.New()
	if !wire.Decode(data, m.Interface()) {
		return nil, false
	}
	f.changeMessage(m, c)
	encoded, err := proto.MarshalOptions{Deterministic: true}.Marshal(m.Interface())
	return encoded, err == nil
}

func (f forger) changeMessage(m protoreflect.Message, c change) {
	// A field that is set is the likelier, and one with more inside it likelier still.
	var choices []protoreflect.FieldDescriptor
	for i, fields := 0, m.Descriptor().Fields(); i < fields.Len(); i++ {
		field, weight := fields.Get(i), 1
		if m.Has(field) {
			weight = 6
			if field.Message() != nil || field.Kind() == protoreflect.BytesKind && encodedIn(field) != nil {
				weight = 30
			}
		}
		choices = append(choices, slices.Repeat([]protoreflect.FieldDescriptor{field}, weight)...)
	}
	field := pick(c.path, append(choices, nil)...)
	switch {
	case field == nil || field.IsMap(): // a field of a later release changes the hash, and nothing else
		m.SetUnknown(protowire.AppendVarint(protowire.AppendTag(nil, 1000, protowire.VarintType), f.env.Rand.Uint64()))
	case field.IsList():
		f.changeList(m.Mutable(field).List(), field, c)
	case m.Has(field) && c.path.IntN(20) == 0:
		m.Clear(field)
	case field.Message() != nil:
		f.changeMessage(m.Mutable(field).Message(), c)
	default:
		m.Set(field, f.changeValue(field, m.Get(field), c))
	}
	if field == nil || field.Name() != "signature" {
		f.resign(m.Interface())
	}
}

func (f forger) changeList(list protoreflect.List, field protoreflect.FieldDescriptor, c change) {
	const longest = 256
	if list.Len() == 0 {
		list.Append(list.NewElement())
	}
	i := c.path.IntN(list.Len())
	changed := func(c change) protoreflect.Value {
		if field.Message() == nil {
			return f.changeValue(field, list.Get(i), c)
		}
		element := proto.Clone(list.Get(i).Message().Interface()).ProtoReflect()
		f.changeMessage(element, c)
		return protoreflect.ValueOfMessage(element)
	}
	switch way := c.path.IntN(10); {
	case way > 3 || c.fresh:
		list.Set(i, changed(c))
	case way == 0:
		list.Truncate(i)
	case way == 1:
		list.Append(list.Get(i))
	case way == 2:
		first := list.Get(0)
		list.Set(0, list.Get(i))
		list.Set(i, first)
	default: // it grows by variants of one element, unless that is large
		seed := c.path.Uint64()
		for range min(f.coalition.FloodFrames, longest, 16<<10/(sizeOf(list.Get(i))+1)) {
			list.Append(changed(change{path: rand.New(rand.NewPCG(seed, 0)), fresh: true}))
		}
	}
}

func sizeOf(v protoreflect.Value) int {
	switch value := v.Interface().(type) {
	case protoreflect.Message:
		return proto.Size(value.Interface())
	case []byte:
		return len(value)
	}
	return 8
}

func (f forger) changeValue(field protoreflect.FieldDescriptor, old protoreflect.Value, c change) protoreflect.Value {
	dice := f.env.Rand
	other, known := f.seen[field.FullName()]
	if f.seen[field.FullName()] = old; known && !c.fresh && !other.Equal(old) && dice.IntN(4) == 0 {
		return other
	}
	switch value := old.Interface().(type) {
	case bool:
		return protoreflect.ValueOf(!value)
	case uint64:
		return protoreflect.ValueOf(f.changeNumber(value, c))
	case uint32:
		return protoreflect.ValueOf(uint32(f.changeNumber(uint64(value), c)))
	case int64:
		return protoreflect.ValueOf(int64(f.changeNumber(uint64(value), c)))
	case int32:
		return protoreflect.ValueOf(int32(f.changeNumber(uint64(value), c)))
	case protoreflect.EnumNumber:
		return protoreflect.ValueOf(protoreflect.EnumNumber(f.changeNumber(uint64(value), c)))
	case string:
		return protoreflect.ValueOf(value + fmt.Sprint(dice.IntN(1000)))
	case []byte:
		if inner, ok := f.changeEncoded(encodedIn(field), value, c); ok {
			return protoreflect.ValueOf(inner)
		}
		return protoreflect.ValueOf(f.changeBytes(bytes.Clone(value), c))
	}
	return old
}

func (f forger) changeNumber(n uint64, c change) uint64 {
	dice := f.env.Rand
	if c.fresh {
		return n + 1 + dice.Uint64N(1<<pick(c.path, 4, 11, 30))
	}
	return pick(dice, n+1, n+1, n-1, n-1, n+2+dice.Uint64N(16), n/2, 0, n+1000, 1<<62, math.MaxUint64)
}

func (f forger) changeBytes(b []byte, c change) []byte {
	dice := f.env.Rand
	switch way := dice.IntN(6); {
	case len(b) == 0:
		return make([]byte, pick(dice, 1, 16, 32, 64))
	case c.fresh:
		for i := range min(len(b), 4) {
			b[i] = byte(dice.Uint32())
		}
	case way == 0:
		return b[:len(b)-1]
	case way == 1:
		return append(b, b[:min(len(b), 65)]...)
	case way < 4 && len(b) == len(member.ID{}) && f.view != nil:
		id := pick(dice, f.view.Members...).ID
		return id[:]
	default:
		b[dice.IntN(len(b))] ^= 1 << dice.IntN(8)
	}
	return b
}
