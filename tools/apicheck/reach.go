package main

import (
	"go/types"
	"iter"
	"slices"

	"golang.org/x/tools/go/types/typeutil"
)

// reach is what an outside program can do with a module.
//
// It can write every exported name of a public package. It holds values of the types that it
// can name, and of those that they hand out: as exported fields, as elements, or as results
// of functions that it can call. It can call a function if it holds or can build every argument.
//
// So `func New(env step.Env)` is out of reach if step is internal, Env has a field of another
// internal type, and nothing public returns an Env. A nil pointer, function or interface does
// not count as an argument. Nor does a value made by reflection or by type inference.
//
// A nil *reach reaches everything.
type reach struct {
	module
	held typeutil.Map
}

func reachOf(m module) *reach {
	r := &reach{module: m}
	for _, object := range m.exported {
		if _, isType := object.(*types.TypeName); !isType || !types.IsInterface(object.Type()) {
			r.hold(object.Type())
		}
	}
	// A type that is held can make a function callable, whose results are then held too.
	for before := 0; r.held.Len() > before; {
		before = r.held.Len()
		for _, t := range m.named {
			if r.supplies(t.Underlying()) { // an interface has values only if something implements it
				r.hold(t)
			}
		}
		for _, t := range r.held.Keys() {
			for _, part := range r.handedOutBy(t) {
				r.hold(part)
			}
		}
	}
	return r
}

func (r *reach) hold(t types.Type) { r.held.Set(types.Unalias(t), true) }

func (r *reach) holds(t types.Type) bool { return r == nil || r.held.At(t) != nil }

// handedOutBy lists the types of the values that can be had from a value of type t.
func (r *reach) handedOutBy(t types.Type) (parts []types.Type) {
	if named, ok := t.(*types.Named); ok && !r.declares(named) {
		return slices.Collect(named.TypeArgs().Types())
	}
	for _, method := range methodsOf(t) {
		if method.Obj().Exported() {
			parts = append(parts, method.Type())
		}
	}
	switch t := t.Underlying().(type) {
	case *types.Struct:
		for field := range t.Fields() {
			if field.Exported() || field.Embedded() {
				parts = append(parts, field.Type())
			}
		}
	case *types.Signature:
		if r.calls(t) {
			parts = append(parts, typesOf(t.Results().Variables())...)
			for param := range t.Params().Variables() {
				if callback, ok := param.Type().Underlying().(*types.Signature); ok {
					parts = append(parts, typesOf(callback.Params().Variables())...)
				}
			}
		}
	case *types.Map:
		parts = append(parts, t.Key(), t.Elem())
	case container:
		parts = append(parts, t.Elem())
	}
	return parts
}

// calls reports whether the program can supply every argument of a function.
func (r *reach) calls(f *types.Signature) bool {
	return r == nil || all(typesOf(f.Params().Variables()), r.supplies)
}

// uses reports whether a field of type t is of any use. A function that the program can
// neither call nor write is not.
func (r *reach) uses(t types.Type) bool {
	f, isFunction := t.(*types.Signature)
	return !isFunction || r.calls(f) || r.spells(f)
}

// supplies reports whether the program holds or can build a value that is assignable to t.
func (r *reach) supplies(t types.Type) bool {
	if t = types.Unalias(t); r.holds(t) || r.spells(t) || r.spells(t.Underlying()) {
		return true
	}
	switch t := t.Underlying().(type) {
	case *types.Slice, *types.Map:
		return true // an empty one
	case *types.Pointer:
		return r.supplies(t.Elem())
	case *types.Interface:
		return slices.ContainsFunc(r.held.Keys(), func(held types.Type) bool {
			return types.Implements(held, t) || types.Implements(types.NewPointer(held), t)
		})
	}
	return false
}

// spells reports whether the program can write t in its own source. To write an interface
// is to be able to implement it.
func (r *reach) spells(t types.Type) bool {
	if r == nil {
		return true
	}
	switch t := types.Unalias(t).(type) {
	case *types.Named:
		public := !r.declares(t) || r.names(t.Origin())
		return r.names(t) || public && all(slices.Collect(t.TypeArgs().Types()), r.spells)
	case *types.Struct:
		return all(slices.Collect(t.Fields()), func(f *types.Var) bool { return f.Exported() && r.spells(f.Type()) })
	case *types.Interface:
		return all(slices.Collect(t.Methods()), func(m *types.Func) bool { return m.Exported() && r.spells(m.Type()) })
	case *types.Signature:
		return all(typesOf(t.Params().Variables()), r.spells) && all(typesOf(t.Results().Variables()), r.spells)
	case *types.Map:
		return r.spells(t.Key()) && r.spells(t.Elem())
	case container:
		return r.spells(t.Elem())
	}
	return true
}

// container is a pointer, an array, a slice, a map or a channel.
type container interface {
	types.Type
	Elem() types.Type
}

// methodsOf lists the methods of a variable of type t, with the promoted ones.
func methodsOf(t types.Type) []*types.Selection { return typeutil.IntuitiveMethodSet(t, nil) }

func typesOf(variables iter.Seq[*types.Var]) (list []types.Type) {
	for v := range variables {
		list = append(list, v.Type())
	}
	return list
}

func all[T any](list []T, holds func(T) bool) bool {
	return !slices.ContainsFunc(list, func(item T) bool { return !holds(item) })
}
