package hetm_test

import (
	"fmt"
	"testing"

	"github.com/hetmcached/hetmcached/devices"
	"github.com/hetmcached/hetmcached/dispatch"
	"github.com/hetmcached/hetmcached/hetm"
)

func TestEnumerationsPrintTheirNames(t *testing.T) {
	for want, got := range map[string]string{
		"Skipped Committed Speculative Conflict Capacity Status(5)": fmt.Sprint(hetm.Skipped, hetm.Committed, hetm.Speculative, hetm.Conflict, hetm.Capacity, hetm.Status(5)),

		"Add Min Max Reduction(3)":        fmt.Sprint(hetm.Add, hetm.Min, hetm.Max, hetm.Reduction(3)),
		"Anywhere CPU Device Side(3)":     fmt.Sprint(dispatch.Anywhere, dispatch.CPU, dispatch.Device, dispatch.Side(3)),
		"mcrt favor-cpu adaptive prstm\n": fmt.Sprintln(hetm.McRT, hetm.FavorCPU, dispatch.Adaptive, devices.PRSTM),
	} {
		if got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
