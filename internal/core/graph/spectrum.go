package graph

import (
	"math"
	"math/rand/v2"
)

// Lambda2 is the second smallest eigenvalue of the graph's Laplacian: zero if
// the graph is disconnected, and higher the better it expands.
//
// The smallest eigenvalue belongs to the constant vector. So this runs the
// Lanczos iteration on the vectors that sum to zero, at one pass over the edges
// a step, until doubling the steps no longer moves the estimate.
func Lambda2(adj [][]int) float64 {
	const (
		tolerance = 1e-9
		exhausted = 1e-9 // a remainder this short is rounding error
	)
	n := len(adj)
	if n < 2 || !Connected(adj) {
		return 0
	}
	previous, current := make([]float64, n), make([]float64, n)
	start := rand.New(rand.NewPCG(1, 2))
	for v := range current {
		current[v] = start.NormFloat64()
	}
	normalize(current)

	var diagonal, beside []float64
	estimate, beta := math.Inf(1), 0.0
	for check := 16; ; {
		alpha := 0.0
		for v, neighbors := range adj {
			sum := -beta * previous[v]
			for _, w := range neighbors {
				sum += current[v] - current[w]
			}
			previous[v] = sum
			alpha += sum * current[v]
		}
		for v := range previous {
			previous[v] -= alpha * current[v]
		}
		diagonal, beside = append(diagonal, alpha), append(beside, beta)
		previous, current, beta = current, previous, normalize(previous)

		if beta < exhausted || len(diagonal) == check {
			next := smallestEigenvalue(diagonal, beside)
			if beta < exhausted || estimate-next <= tolerance*next || check > 8*n {
				return next
			}
			estimate, check = next, 2*check
		}
	}
}

// normalize makes x sum to zero, then scales it to length one and returns the
// length that it had.
func normalize(x []float64) float64 {
	mean, squares := 0.0, 0.0
	for _, value := range x {
		mean += value
	}
	mean /= float64(len(x))
	for i := range x {
		x[i] -= mean
		squares += x[i] * x[i]
	}
	length := math.Sqrt(squares)
	for i := range x {
		x[i] /= length
	}
	return length
}

// smallestEigenvalue bisects on a positive definite tridiagonal matrix, in which
// beside[i] joins rows i-1 and i. Shifted down by less than its smallest
// eigenvalue, such a matrix still has only positive pivots.
func smallestEigenvalue(diagonal, beside []float64) float64 {
	low, high := 0.0, diagonal[0]
	for range 64 {
		shift, pivot := (low+high)/2, 1.0
		for i := 0; i < len(diagonal) && pivot > 0; i++ {
			pivot = diagonal[i] - shift - beside[i]*beside[i]/pivot
		}
		if pivot > 0 {
			low = shift
		} else {
			high = shift
		}
	}
	return high
}
