package expander

import "github.com/peerd/peerd/internal/core/setting"

// Config holds the overlay's settings. Degree and Epsilon should be the same at
// every member, or MD-walks are not uniform.
type Config = setting.Expander

// DefaultConfig has the paper's d, ε and p.
func DefaultConfig() Config { return setting.DefaultExpander() }
