package sim

import (
	"reflect"
	"slices"

	"google.golang.org/protobuf/runtime/protoimpl"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
)

// Memory estimates the bytes that a running member's machines keep alive. It leaves out
// what the driver lends them: the disk, the keys and the step's output.
func (m *Member) Memory() int {
	s := scale{}
	total := 0
	for p := range m.run.loops {
		total += s.beyond(reflect.ValueOf(m.run.loops[p].machine))
	}
	return total
}

// scale holds the addresses of what has been weighed.
type scale map[uintptr]bool

var lent = []reflect.Type{reflect.TypeFor[*Disk](), reflect.TypeFor[*member.Identity](), reflect.TypeFor[*member.Cluster](), reflect.TypeFor[*step.Output]()}

// first reports whether what v refers to is being weighed for the first time.
func (s scale) first(v reflect.Value) bool {
	if v.IsNil() || s[v.Pointer()] {
		return false
	}
	s[v.Pointer()] = true
	return true
}

// beyond returns the bytes that v refers to, without its own.
func (s scale) beyond(v reflect.Value) (n int) {
	switch v.Kind() {
	case reflect.String:
		return v.Len()
	case reflect.Interface:
		return s.beyond(v.Elem())
	case reflect.Pointer:
		if !slices.Contains(lent, v.Type()) && s.first(v) {
			return int(v.Type().Elem().Size()) + s.beyond(v.Elem())
		}
	case reflect.Struct:
		if v.Type() == reflect.TypeFor[protoimpl.MessageState]() { // its tables belong to no message
			return 0
		}
		for i := range v.NumField() {
			n += s.beyond(v.Field(i))
		}
	case reflect.Slice:
		if s.first(v) {
			return v.Cap()*int(v.Type().Elem().Size()) + s.elements(v)
		}
	case reflect.Array:
		return s.elements(v)
	case reflect.Map:
		if s.first(v) {
			for entry := v.MapRange(); entry.Next(); {
				n += int(v.Type().Key().Size()+v.Type().Elem().Size()) + s.beyond(entry.Key()) + s.beyond(entry.Value())
			}
		}
	}
	return n
}

func (s scale) elements(v reflect.Value) (n int) {
	if kind := v.Type().Elem().Kind(); kind < reflect.Array || v.Type().Elem().Comparable() && kind == reflect.Array {
		return 0 // numbers, or arrays of them
	}
	for i := range v.Len() {
		n += s.beyond(v.Index(i))
	}
	return n
}
