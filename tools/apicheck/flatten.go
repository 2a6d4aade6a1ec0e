package main

import (
	"fmt"
	"go/types"

	"golang.org/x/tools/go/types/typeutil"
)

// In the flat package, node.Open is called "Value node.Open". The prefix makes the name
// an exported one, and has apidiff pair the types before it meets them in functions.
const typePrefix, valuePrefix = "Type ", "Value "

// flattener copies a module's types into one package. There apidiff pairs each old type with
// the new one that stands in its place, wherever either was declared, and compares their
// fields and methods. What is out of an outside program's reach is left out of the copy.
type flattener struct {
	module
	reach  *reach
	flat   *types.Package
	copies typeutil.Map
}

func flatten(m module, r *reach) *types.Package {
	f := &flattener{module: m, reach: r, flat: types.NewPackage("flat", "flat")}
	for _, object := range m.exported {
		name, t, scope := m.relative(object.Pkg())+"."+object.Name(), f.copy(object.Type()), f.flat.Scope()
		switch object := object.(type) {
		case *types.TypeName:
			scope.Insert(types.NewTypeName(0, f.flat, typePrefix+name, t))
		case *types.Const:
			scope.Insert(types.NewConst(0, f.flat, valuePrefix+name, t, object.Val()))
		case *types.Var:
			scope.Insert(types.NewVar(0, f.flat, valuePrefix+name, t))
		case *types.Func:
			if r.calls(object.Signature()) {
				scope.Insert(types.NewFunc(0, f.flat, valuePrefix+name, t.(*types.Signature)))
			}
		}
	}
	return f.flat
}

func (f *flattener) copy(t types.Type) types.Type {
	switch t := types.Unalias(t).(type) {
	case *types.Named:
		return f.copyNamed(t)
	case *types.TypeParam:
		// It stands outside the flat package, so its place and its constraint are compared as text.
		name := fmt.Sprintf("[type parameter %d, %s]", t.Index(), t.Underlying())
		return types.NewNamed(types.NewTypeName(0, nil, name, nil), types.NewStruct(nil, nil), nil)
	case *types.Pointer:
		return types.NewPointer(f.copy(t.Elem()))
	case *types.Slice:
		return types.NewSlice(f.copy(t.Elem()))
	case *types.Array:
		return types.NewArray(f.copy(t.Elem()), t.Len())
	case *types.Map:
		return types.NewMap(f.copy(t.Key()), f.copy(t.Elem()))
	case *types.Chan:
		return types.NewChan(t.Dir(), f.copy(t.Elem()))
	case *types.Signature:
		return f.copySignature(nil, t)
	case *types.Struct:
		return f.copyStruct(t, true)
	case *types.Interface:
		return f.copyInterface(nil, t, true)
	default:
		return t
	}
}

func (f *flattener) copyNamed(t *types.Named) types.Type {
	if !f.declares(t) {
		return f.copyForeign(t)
	}
	if inside, ok := t.Underlying().(*types.Interface); ok && inside.Empty() && !f.names(t) {
		return inside // to a program that cannot name it, it is just "any"
	}
	if done, ok := f.copies.At(t).(types.Type); ok {
		return done
	}
	named := types.NewNamed(types.NewTypeName(0, f.flat, types.TypeString(t, f.relative), nil), nil, nil)
	f.copies.Set(t, named)
	held := f.reach.holds(t)
	switch inside := t.Underlying().(type) {
	case *types.Interface:
		named.SetUnderlying(f.copyInterface(named, inside, held))
		return named
	case *types.Struct:
		named.SetUnderlying(f.copyStruct(inside, held || f.reach.spells(inside)))
	default:
		named.SetUnderlying(f.copy(inside))
	}
	for _, method := range methodsOf(t) {
		receiver := types.Type(named)
		if _, ok := method.Recv().(*types.Pointer); ok {
			receiver = types.NewPointer(named)
		}
		if signature := method.Type().(*types.Signature); held && f.reach.calls(signature) {
			named.AddMethod(f.copyMethod(types.NewParam(0, f.flat, "", receiver), method.Obj(), signature))
		}
	}
	return named
}

// copyForeign leaves another module's type to be compared by name. apidiff would then pass
// over the arguments of a generic one, so iter.Seq[T] becomes a struct of iter.Seq and T.
func (f *flattener) copyForeign(t *types.Named) types.Type {
	if t.TypeArgs().Len() == 0 {
		return t
	}
	fields := []*types.Var{types.NewField(0, f.flat, "Generic", t.Origin(), false)}
	for argument := range t.TypeArgs().Types() {
		fields = append(fields, types.NewField(0, f.flat, fmt.Sprint("Of", len(fields)), f.copy(argument), false))
	}
	return types.NewStruct(fields, nil)
}

// copyStruct keeps the fields that can be selected, and whether values can be compared.
func (f *flattener) copyStruct(t *types.Struct, visible bool) types.Type {
	var fields []*types.Var
	for field := range t.Fields() {
		if visible && (field.Exported() || field.Embedded()) && f.reach.uses(field.Type()) {
			fields = append(fields, types.NewField(0, f.flat, field.Name(), f.copy(field.Type()), field.Embedded()))
		}
	}
	if !visible || !types.Comparable(t) {
		fields = append(fields, types.NewField(0, f.flat, "_", &types.Signature{}, false))
	}
	return types.NewStruct(fields, nil)
}

// copyInterface keeps the methods that can be called or implemented. An interface that cannot
// be implemented gets an unexported method, which tells apidiff that it is free to grow.
func (f *flattener) copyInterface(named types.Type, t *types.Interface, held bool) types.Type {
	var receiver *types.Var
	if named != nil {
		receiver = types.NewParam(0, f.flat, "", named)
	}
	var methods []*types.Func
	open := f.reach.spells(t)
	for method := range t.Methods() {
		if open || held && f.reach.calls(method.Signature()) {
			methods = append(methods, f.copyMethod(receiver, method, method.Signature()))
		}
	}
	if len(methods) < t.NumMethods() || !open && all(methods, (*types.Func).Exported) {
		methods = append(methods, types.NewFunc(0, f.flat, fmt.Sprint("sealed ", named), &types.Signature{}))
	}
	return types.NewInterfaceType(methods, nil).Complete()
}

// copyMethod keeps only the name of an unexported method, which is enough to tell which
// types implement an interface.
func (f *flattener) copyMethod(receiver *types.Var, method types.Object, t *types.Signature) *types.Func {
	if !method.Exported() {
		t = &types.Signature{}
	}
	return types.NewFunc(0, f.flat, method.Name(), f.copySignature(receiver, t))
}

func (f *flattener) copySignature(receiver *types.Var, t *types.Signature) *types.Signature {
	tuple := func(from *types.Tuple) *types.Tuple {
		var to []*types.Var
		for v := range from.Variables() {
			to = append(to, types.NewParam(0, f.flat, "", f.copy(v.Type())))
		}
		return types.NewTuple(to...)
	}
	return types.NewSignatureType(receiver, nil, nil, tuple(t.Params()), tuple(t.Results()), t.Variadic())
}
