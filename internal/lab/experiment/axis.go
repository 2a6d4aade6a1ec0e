package experiment

import (
	"math"

	"gonum.org/v1/plot"
)

// fitAxis labels an axis, and gives it round ticks and some room around the data.
// A linear axis fromZero includes zero, so that heights can be compared.
func fitAxis(axis *plot.Axis, a Axis, fromZero bool) {
	axis.Label.Text, axis.Label.TextStyle.Font, axis.Label.Padding = a.String(), sans(11), 6
	axis.Tick.Label.Font = sans(10)
	low, high := axis.Min, axis.Max
	if low > high { // no data
		low, high = 1, 1
	}
	if a.Log {
		room := max(1.1, math.Pow(high/low, 0.03))
		axis.Min, axis.Max = low/room, high*room
		axis.Scale, axis.Tick.Marker = plot.LogScale{}, plot.TickerFunc(logTicks)
		return
	}
	if fromZero {
		low = min(low, 0)
	}
	room := (high - low) * 0.03
	if room == 0 {
		room = 1
	}
	if low != 0 {
		low -= room
	}
	axis.Min, axis.Max, axis.Tick.Marker = low, high+room, plot.TickerFunc(linearTicks)
}

// linearTicks marks multiples of 1, 2 or 5 times a power of ten.
func linearTicks(low, high float64) (ticks []plot.Tick) {
	const mostSteps = 10
	power := math.Pow(10, math.Floor(math.Log10((high-low)/mostSteps)))
	step := power
	for _, factor := range []float64{2, 5, 10} {
		if (high-low)/step > mostSteps {
			step = factor * power
		}
	}
	for i := range mostSteps + 1 {
		if value := (math.Ceil(low/step) + float64(i)) * step; value <= high {
			ticks = append(ticks, plot.Tick{Value: value, Label: number(value, 10)})
		}
	}
	return ticks
}

// logTicks labels the powers of ten, and also 2 and 5 times them on a short axis.
func logTicks(low, high float64) (ticks []plot.Tick) {
	if high/low < 5 {
		return linearTicks(low, high)
	}
	for exponent := math.Floor(math.Log10(low)); exponent <= math.Log10(high); exponent++ {
		for digit := 1.0; digit < 10; digit++ {
			tick := plot.Tick{Value: digit * math.Pow(10, exponent)}
			if digit == 1 || high/low < 1000 && (digit == 2 || digit == 5) {
				tick.Label = number(tick.Value, 1)
			}
			if tick.Value >= low && tick.Value <= high {
				ticks = append(ticks, tick)
			}
		}
	}
	return ticks
}
