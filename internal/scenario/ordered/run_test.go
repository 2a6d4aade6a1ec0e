package ordered

import (
	"os"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"
)

// PEERD_RUNS sets the number of runs, and PEERD_SEED the first seed.
func TestSeededRunsNeverForkAndAlwaysRecover(t *testing.T) {
	runs := uint64(200)
	if testing.Short() {
		runs = 10
	}
	if n, err := strconv.ParseUint(os.Getenv("PEERD_RUNS"), 10, 64); err == nil {
		runs = n
	}
	first, _ := strconv.ParseUint(os.Getenv("PEERD_SEED"), 10, 64)
	var sum Report
	var recoveries []time.Duration
	twins := 0
	for seed := first; seed < first+runs; seed++ {
		report, err := Run(seed)
		if err != nil {
			t.Errorf("%v\n%s", err, strings.Join(report.Events, "\n"))
		}
		if report.Twins {
			twins++
		}
		sum.Committed += report.Committed
		sum.Views += report.Views
		sum.Epochs += report.Epochs
		sum.Gaps += report.Gaps
		recoveries = append(recoveries, report.Recovery)
	}
	slices.Sort(recoveries)
	t.Logf("%d runs, %d with twins: %d messages, %d views, %d replica changes, %d gaps; recovery: median %v, 99%% %v, worst %v",
		runs, twins, sum.Committed, sum.Views, sum.Epochs, sum.Gaps, recoveries[runs/2], recoveries[runs*99/100], recoveries[runs-1])
	if runs >= 200 && (twins == 0 || sum.Views == 0 || sum.Epochs == 0 || sum.Gaps == 0) {
		t.Error("the runs miss a kind of fault")
	}
}

func TestARunReplaysFromItsSeed(t *testing.T) {
	for seed := range uint64(4) {
		first, _ := Run(seed)
		if again, _ := Run(seed); !reflect.DeepEqual(first, again) {
			t.Errorf("seed %d gave\n%+v\nand then\n%+v", seed, first, again)
		}
	}
}
