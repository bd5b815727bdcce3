//go:build opencl

package opencl

import (
	"strings"
	"testing"

	"github.com/hetmcached/hetmcached/devices/internal/cl"
)

func TestChoose(t *testing.T) {
	device := func(name string, kind cl.Kind, memory int, version string) cl.Device {
		return cl.Device{Name: name, Kind: kind, Memory: memory, Version: "OpenCL " + version, LittleEndian: true, Compiler: true}
	}
	all := []cl.Device{
		device("Host", cl.CPU, 64, "3.0"), device("Card 1050", cl.GPU, 2, "1.2"),
		device("Card 4090", cl.GPU, 24, "3.0"), device("Antique", cl.GPU, 32, "1.1"),
	}
	for which, want := range map[string]string{
		"": "Card 4090", "0": "Host", "1": "Card 1050", "1050": "Card 1050", "card": "Card 4090", "cpu": "Host",
		"3": "lacks OpenCL 1.2", "4": "use 0 for Host", "-1": "use 0 for Host", "abacus": "or 3 for Antique",
	} {
		if d, err := choose(all, which); err == nil && d.Name != want || err != nil && (!strings.Contains(err.Error(), want) || len(want) < 10) {
			t.Errorf("%q: got %q and %v, want %q", which, d.Name, err, want)
		}
	}
}
